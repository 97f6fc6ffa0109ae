"""python -m torchscape.report.paper DIR"""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from torchscape.errors import InputError
from torchscape.report.render import PAGE, check_report, report_files
from torchscape.storage.store import HEADS, write_files


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m torchscape.report.paper", description="Reproduce the paper.")
    parser.add_argument("folder", type=Path, nargs="?", default=Path("results/paper"), help="where to write the report")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the walkers and the time for timings")
    args = parser.parse_args(argv)
    if not 0 < args.effort < math.inf:
        parser.error("--effort must be a positive number")
    try:
        check_report(args.folder)
        if any((args.folder / head).exists() for head in HEADS):
            raise InputError(f"{args.folder} holds other results, whose report this would replace. Name a new folder.")
        title, parameters = "The paper, reproduced", {"effort": args.effort}
        write_files(
            args.folder,
            report_files("paper", title, parameters, args.folder, lambda text: print(text, file=sys.stderr)),
        )
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    print(f"Report: {args.folder / PAGE}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
