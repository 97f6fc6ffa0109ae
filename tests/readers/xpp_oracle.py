"""XPPAUT itself, as the judge of what its files mean."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from torchscape.expressions.numbers import Numeric
from torchscape.model.request import Request
from torchscape.readers.xpp.read import read_network

EXAMPLES = Path("/usr/share/doc/xppaut/examples/ode")
INSTALLED = shutil.which("xppaut") is not None
STEP, STEPS = 0.002, 100


def trajectory_gap(text):
    """The largest gap between XPPAUT's Runge-Kutta steps and ours, relative to each variable's size.

    None where XPPAUT gives no trajectory. Wiener terms are set to zero.
    """
    body = re.split(r"(?im)^\s*d(?:one\w*)?\s*$", text)[0]
    network = read_network(body, Request())[0]
    # Many files start at rest, where any reading would agree.
    start = network.start() + np.random.default_rng(0).uniform(0.01, 0.05, len(network.names))
    body += "".join(f"\ninit {name}={value!r}" for name, value in zip(network.names, start.tolist(), strict=True))
    network = read_network(body, Request())[0]
    options = f"meth=rk4,dt={STEP},total={STEP * STEPS},t0=0,trans=0,nout=1,njmp=1,bound=1e30,range=0,output=out.dat"
    with tempfile.TemporaryDirectory() as folder:
        plain = re.sub(r"(?im)^\s*(@|only\s|set\s).*$", "", body.replace("\\\n", ""))
        plain = re.sub(r"(?im)^\s*wiener\s", "number ", plain)
        Path(folder, "model.ode").write_text(f"{plain}\n@ {options}\ndone\n")
        subprocess.run(["xppaut", "model.ode", "-silent"], cwd=folder, capture_output=True, input=b"", timeout=60)
        if not Path(folder, "out.dat").exists():
            return None
        theirs = np.loadtxt(Path(folder, "out.dat"), ndmin=2)[:, 1 : 1 + len(network.names)]
    drift = Numeric(network.drift(), network.parameters.values())
    ours = [network.start()[None]]
    for _ in theirs[1:]:
        x = ours[-1]
        a = drift(x)
        b = drift(x + STEP / 2 * a)
        c = drift(x + STEP / 2 * b)
        ours.append(x + STEP / 6 * (a + 2 * b + 2 * c + drift(x + STEP * c)))
    return (np.abs(np.concatenate(ours) - theirs) / (np.abs(theirs).max(0) + 1e-9)).max()
