"""How soon the explorer answers a slider: in Python, and on the screen of a real JupyterLab."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
from harness import Figure

import torchscape as ts

_TARGET = 0.3
# Resolves once the plot's states have moved, and the browser has painted them.
_WATCH = """() => {
  const plot = document.querySelector('.js-plotly-plot');
  const states = () => JSON.stringify(plot._fullLayout.annotations.map((note) => [note.x, note.y]));
  const before = states();
  window.answered = new Promise((resolve) => addEventListener('keydown', () => {
    const began = performance.now();
    const look = () => states() == before ? requestAnimationFrame(look) : resolve((performance.now() - began) / 1000);
    look();
  }, {once: true, capture: true}));
}"""


@contextlib.contextmanager
def in_jupyterlab(browser: Any, code: str) -> Iterator[Any]:
    """A page on which a notebook of this one cell has run, and drawn a plot. The server is for this machine alone."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex(16)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        nbformat.write(notebook, Path(folder, "explore.ipynb"))
        env = os.environ | {f"JUPYTER_{part}_DIR": f"{folder}/.{part}" for part in ("CONFIG", "DATA", "RUNTIME")}
        env |= {"IPYTHONDIR": f"{folder}/.ipython", "JUPYTER_TOKEN": token}
        command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
        command += [f"--port={port}", "--port-retries=0", "--expose-app-in-browser", "--LabApp.news_url=None"]
        command += [
            "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
            "--LabApp.extension_manager=readonly",
        ]
        server = subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        page = browser.new_page(viewport={"width": 1300, "height": 1150})
        try:
            while server.poll() is None:
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.2)
            page.set_default_timeout(180_000)
            page.goto(f"http://127.0.0.1:{port}/lab/tree/explore.ipynb?token={token}")
            kernel = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
            page.wait_for_function(f"{kernel}?.status == 'idle'", polling=250)
            page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
            page.wait_for_selector(".js-plotly-plot .annotation-text")
            yield page
        finally:
            page.close()
            server.terminate()
            server.wait()


def press(page: Any, slider: int, key: str) -> float:
    """Move a slider by a key, and return the seconds until the picture has followed."""
    page.locator(".noUi-handle").nth(slider).focus()
    page.evaluate(_WATCH)
    page.keyboard.press(key)
    return page.evaluate("window.answered")


def measure() -> Iterator[Figure]:
    for name in ("toggle", "maier_stein"):
        explorer = ts.explore(ts.load(name))
        slider = next(iter(explorer.sliders.values()))
        start = slider.value
        for kind, factors in (("a stop", 2 ** (np.arange(1, 9) / 20)), ("new values", np.linspace(0.71, 0.97, 8))):
            times = []
            for factor in factors:
                began, slider.value = time.process_time(), start * factor
                times.append(time.process_time() - began)
            title, detail = f"explorer of {name}: redrawn for {kind}", "median CPU time of 8 moves"
            yield Figure(title, float(np.median(times)), "s", at_most=_TARGET, detail=detail)
    if program := shutil.which("chromium"):
        from playwright.sync_api import sync_playwright

        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=program, args=["--no-sandbox", "--disable-gpu"])
            with in_jupyterlab(browser, "import torchscape as ts\nts.explore(ts.load('toggle'))") as page:
                times = [page.wait_for_timeout(1500) or press(page, 0, "ArrowRight") for _ in range(7)]
        title, detail = (
            "explorer of toggle in JupyterLab: from the key to the picture",
            "median of 7, in headless Chromium",
        )
        yield Figure(title, float(np.median(times)), "s", at_most=_TARGET, detail=detail)
