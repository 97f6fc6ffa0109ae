"""torchscape doctor"""

import argparse
import importlib.metadata
import os
import platform
import shutil

import torch

from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table
from torchscape.common.arguments import CPU, Progress
from torchscape.common.cards import advice, fault
from torchscape.kernels.cache import cache_folder
from torchscape.kernels.doctor import checks
from torchscape.kernels.select import TARGETS
from torchscape.readers.load import load
from torchscape.version import __version__

_LIBRARIES = ("torch", "numpy", "scipy", "llvmlite", "triton", "python-libsbml", "antimony")
_FALLBACK = "TORCHSCAPE_KERNELS=torch runs without these kernels, more slowly."


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    devices = [CPU, *(torch.device("cuda", i) for i in range(torch.cuda.device_count() * torch.cuda.is_available()))]
    faults = {device: cause for device in devices[1:] if (cause := fault(device.index))}
    model, rows, problems = load("emt16"), [], [f"{device} cannot be used: {why}." for device, why in faults.items()]
    notes = _notes(devices)
    if (faults or len(devices) == 1) and (remedy := advice()):
        (problems if torch.version.cuda else notes).append(remedy)  # a build for the CPU may be what was wanted
    for device in (device for device in devices if device not in faults):
        for name, target in TARGETS.items():
            if target.device_type != device.type:
                continue
            progress(f"Checking {name} on {device}")
            try:
                for check in checks(target, model, device):
                    times = f"{check.setup:.1f} s", f"{1e3 * check.seconds:.2g} ms"
                    gain, verdict = f"{check.torch_seconds / check.seconds:.1f}x", "ok" if check.holds else "WRONG"
                    rows.append((f"{name} on {device}", check.subject, f"{check.error:.0e}", *times, gain, verdict))
                    if not check.holds:
                        problems.append(f"{name} on {device} gives wrong numbers: do not use it. {_FALLBACK}")
            except Exception as error:  # compilers and drivers raise anything
                cause = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
                problems.append(f"{name} does not work on {device} ({cause}). {target.remedy} {_FALLBACK}")
    header = ("kernels", "check", "error", "set-up", "one call", "against torch", "")
    output = paragraphs(
        table((f"torchscape {__version__}", ""), _facts(devices)),
        table(header, rows) if rows else "",
        remarks("Note", notes),
        remarks("Problem", problems),
    )
    return output, DOUBTFUL if problems else DONE


def _facts(devices: list[torch.device]) -> list[tuple[str, str]]:
    facts = [("python", f"{platform.python_version()} on {platform.platform()}")]
    for name in _LIBRARIES:
        try:
            facts.append((name, importlib.metadata.version(name)))
        except importlib.metadata.PackageNotFoundError:
            facts.append((name, "not installed"))
    facts.append(("cpu", f"{platform.machine()}; cores: {os.cpu_count()}; threads in use: {torch.get_num_threads()}"))
    for device in devices[1:]:
        card = torch.cuda.get_device_properties(device)
        facts.append((str(device), f"{card.name}, {card.total_memory / 2**30:.0f} GB, sm_{card.major}{card.minor}"))
    return [*facts, ("kernel cache", str(cache_folder())), ("slurm", shutil.which("sbatch") or "not found")]


def _notes(devices: list[torch.device]) -> list[str]:
    notes = []
    if len(devices) == 1:
        cause = "PyTorch sees no GPU; try `nvidia-smi`" if torch.version.cuda else "This PyTorch is built without CUDA"
        notes.append(f"{cause}. So Triton is not checked, and everything runs on the CPU.")
    if os.environ.get("TORCHSCAPE_KERNELS") == "torch":
        notes.append("TORCHSCAPE_KERNELS=torch is set, so other commands do not use these kernels.")
    return notes
