import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchscape

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """The pages take minutes in one worker, so they go first and the others work beside them."""
    items.sort(key=lambda item: item.path.name != "test_pages.py")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's files, which the repository does not hold."""
    folder = os.environ.get("TORCHSCAPE_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set TORCHSCAPE_SHARED to the folder of outside SBML and network files")
    return Path(folder)


@pytest.fixture
def typed(tmp_path):
    """Makes a model from the text of a TOML file."""

    def load(text, **parameters):
        path = tmp_path / "model.toml"
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return torchscape.load(path, parameters=parameters)

    return load


# With c = 0 the states are at x = -sqrt(r) and sqrt(r), and both barriers are r^2 / (4 d).
WELL = """
name = "Double well"
[parameters]
r = 1
c = 0
d = 1
[variables]
x = [-3, 3]
[drift]
x = "c + r*x - x^3"
[diffusion]
x = "d"
"""


@pytest.fixture
def well_file(tmp_path):
    file = tmp_path / "well.toml"
    file.write_text(WELL)
    return file


@pytest.fixture
def well(well_file):
    return torchscape.load(well_file)


@pytest.fixture
def in_interpreter(request):
    """Runs the test's file as a program. Triton reads its switch when it is imported, so that needs a process."""

    def run():
        pytest.importorskip("triton")
        env = {**os.environ, "TRITON_INTERPRET": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
        return subprocess.run([sys.executable, request.path], env=env, capture_output=True, text=True)

    return run
