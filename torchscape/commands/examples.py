"""torchscape examples"""

import argparse
import tomllib
from pathlib import Path

from torchscape.commands.terminal import DONE, paragraphs, table
from torchscape.common.arguments import Progress
from torchscape.errors import InputError, suggestion
from torchscape.readers.load import examples


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    files = examples()
    if args.name is None:
        listing = table(("name", "model"), ((name, _title(file)) for name, file in files.items()))
        return paragraphs(listing, "Solve one: torchscape run NAME\nCopy one:  torchscape examples NAME > FILE"), DONE
    file = files.get(args.name) or next((file for file in files.values() if file.name == args.name), None)
    if file is None:
        raise InputError(f"There is no example {args.name!r}.{suggestion(args.name, files)} See `torchscape examples`.")
    return file.read_text(encoding="utf-8").rstrip("\n"), DONE


def _title(file: Path) -> str:
    if file.suffix != ".toml":
        return "Barrier table" if file.suffix == ".csv" else file.name
    return tomllib.loads(file.read_text(encoding="utf-8")).get("name", "")
