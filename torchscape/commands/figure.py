"""torchscape figure"""

import argparse
import inspect
from typing import Any

from torchscape.commands.inputs import given, python_model
from torchscape.commands.options import FIGURE_OPTIONS
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, wrapped
from torchscape.common.arguments import Progress, as_eps
from torchscape.errors import InputError
from torchscape.folders import open as open_folder
from torchscape.model.figure_options import checked_options
from torchscape.model.request import as_choice
from torchscape.potential.result import Landscape
from torchscape.report import figures
from torchscape.report.export.files import kind_of, save_figure
from torchscape.report.potential_map import potential_map
from torchscape.report.style import Unavailable
from torchscape.storage.measurements import open_measurements
from torchscape.storage.validations import open_validations

# The name of a figure's first argument says which results it draws.
_SUBJECTS = {"land": "Landscape", "result": "Landscape", "check": "Landscape"}


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    files, options = args.output, checked_options(given(args, "axes", *FIGURE_OPTIONS))
    for file in files:
        kind_of(file)
    progress(f"Reading {args.folder}")
    result = open_folder(args.folder, model=python_model(args))
    takes = {name: inspect.signature(getattr(figures, name)).parameters for name in figures.__all__}
    names = [
        n for n, own in takes.items() if _SUBJECTS.get(first := next(iter(own)), first.title()) == type(result).__name__
    ]
    if not names:
        raise InputError(f"{args.folder} holds results that have no figures. See its tables.")
    name = as_choice(
        (args.name or ("contours" if "contours" in names else names[0])).replace("-", "_"), names, "figure"
    )
    size = {key: options.pop(key) for key in ("width", "height") if key in options}
    of_states = {
        key: options.pop(key) for key in ("state_colours",) if key in options and isinstance(result, Landscape)
    }
    extras: dict[str, Any] = {"surface": True} if args.surface else {}
    if args.eps:
        extras["eps"] = as_eps(args.eps)[0] if name == "steady_flux" else as_eps(args.eps)
    stray = [key for key in options | extras if key not in takes[name]]
    if stray := stray + ["markers"] * bool(args.markers and not isinstance(result, Landscape)):
        raise InputError(f"--{stray[0].replace('_', '-')} does not apply to the figure {name}. Leave it out.")
    subject, notes = result, []
    if isinstance(result, Landscape):
        subject = (result.named(args.markers) if args.markers else result).styled(**options, **of_states, **size)
        notes, size = (
            [n for n in subject.notes if n not in result.notes],
            {k: subject.figure_options.get(k) for k in ("width", "height")},
        )
        if "cutoff" in takes[name]:
            try:
                potential_map(subject, seconds=args.grid_seconds, store=True, progress=progress)
            except Unavailable as reason:
                notes.append(str(reason))
        saved: dict[str, Any] = {
            "measurements": open_measurements(args.folder),
            "checks": open_validations(args.folder),
        }
        # A figure that can measure for itself finds the saved measurements too.
        extras |= {key: found for key, found in saved.items() if key in takes[name] and takes[name][key].default == ()}
        if "check" in takes[name] and not (subject := next(iter(saved["checks"]), None)):
            raise InputError(f"{args.folder} holds no validation. `torchscape validate` adds one.")
    progress(f"Drawing {name}")
    figure = getattr(figures, name)(subject, **options, **extras)
    written = [str(save_figure(figure, file, **size)) for file in files]
    caption = wrapped(figure.layout.meta["caption"].removesuffix(" Drag to turn it."))
    output = paragraphs(
        caption, remarks("Note", notes), remarks("Problem", result.problems), f"Saved as {', '.join(written)}"
    )
    return output, DOUBTFUL if result.problems else DONE
