"""Which GPUs this PyTorch can run on, and which build to install where it cannot."""

import contextlib
import functools
import re
import subprocess

import torch

_RELEASE = "2.13.0"  # as in the Makefile
# Its builds, the newest first: the oldest and the newest generation of cards, and the oldest driver.
_BUILDS = {"cu130": (7.5, 12.9, 580), "cu129": (10.0, 12.9, 525), "cu126": (5.0, 9.9, 525)}


def fault(index: int) -> str | None:
    """Why a GPU that PyTorch lists cannot be used. Asking takes hold of the card, which may then refuse others."""
    return missing_code(index) or (_failed_launch(index) if torch.backends.cuda.is_built() else None)


def missing_code(index: int) -> str | None:
    """PyTorch also lists the cards that it was not built for."""
    built = (re.fullmatch(r"(sm|compute)_(\d+)(\d)[a-z]?", name) for name in torch.cuda.get_arch_list())
    if codes := [(found[1], (int(found[2]), int(found[3]))) for found in built if found]:
        with contextlib.suppress(RuntimeError):  # the launch says why
            card = torch.cuda.get_device_capability(index)
            # Machine code runs on later cards of its own generation, and portable code on any later one.
            if not any(code <= card and (kind == "compute" or code[0] == card[0]) for kind, code in codes):
                return f"this PyTorch has no code for its compute capability, {card[0]}.{card[1]}"
    return None


@functools.cache
def _failed_launch(index: int) -> str | None:
    try:
        torch.ones(2, device=torch.device("cuda", index)).sum().item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0]
    return None


def advice() -> str | None:
    """What a card needs that this PyTorch is not built for. It asks the driver, so it works where CUDA does not."""
    query = ["nvidia-smi", "--query-gpu=name,compute_cap,driver_version", "--format=csv,noheader"]
    try:
        listing = subprocess.run(query, capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    own = f"cu{torch.version.cuda or ''}".replace(".", "")
    for name, capability, driver in re.findall(r"(?m)^(.+), (\d+\.\d+), (\d+)", listing):
        card = f"The {name} has compute capability {capability} and driver {driver}"
        builds = [tag for tag, (old, new, _) in _BUILDS.items() if old <= float(capability) <= new]
        usable = [tag for tag in builds if int(driver) >= _BUILDS[tag][2]]
        if not builds:
            return f"{card}. No build of PyTorch {_RELEASE} is made for it."
        if not usable:
            return f"{card}. PyTorch needs driver {min(_BUILDS[tag][2] for tag in builds)} or later: have it updated."
        if own not in usable:
            build = f"torch=={_RELEASE} --index-url https://download.pytorch.org/whl/{usable[0]}"
            have = f"built for CUDA {torch.version.cuda}" if torch.version.cuda else "built without CUDA"
            return (
                f"{card}, and this PyTorch is {have}. Install one that suits them: `pip install --force-reinstall "
                f'{build}`, or `make TORCH="{build}"`.'
            )
    return None
