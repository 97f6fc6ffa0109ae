"""torchscape fit"""

import argparse

from torchscape.commands.inputs import given, output_folder, read_model
from torchscape.commands.terminal import DONE, DOUBTFUL, paragraphs, remarks, table, wrapped
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.common.files import quoted
from torchscape.common.text import listed
from torchscape.errors import InputError
from torchscape.fitting.fit import fit
from torchscape.fitting.result import FITTED, check_fit_folder, in_words


def main(args: argparse.Namespace, progress: Progress) -> tuple[str, int]:
    check_fit_folder(folder := output_folder(args, "-fit"))
    for option in ("vary", "schedule"):
        names = [name for name, _ in getattr(args, option)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"--{option} names {twice[0]} twice. Keep one.")
    options = given(args, *vars(args).keys() & {"eps", "starts", "classify", "device", "seed"})
    model = read_model(args, progress)
    with deadline.within(0.9 * deadline.remaining()):
        result = fit(model, args.data, dict(args.vary), schedule=dict(args.schedule), progress=progress, **options)
    result.save(folder, progress)
    verdict = result.goodness
    values = [
        (name, f"{result.values[name]:.4g}", f"{low:.4g} to {high:.4g}", "undetermined" * (name in result.undetermined))
        for name, (low, high) in result.intervals.items()
    ]
    derived = [
        (in_words(q.condition), q.kind, q.state, q.to, f"{q.value:.3g}", f"{q.low:.3g} to {q.high:.3g}", q.basis)
        for q in result.derived or ()
    ]
    output = paragraphs(
        f"{result.name}: deviance {verdict.deviance:.4g}, where counting would give about {verdict.freedom:.3g}",
        table(("parameter", "value", "95% interval", ""), values, "parameters.csv"),
        wrapped(f"The data do not pin down {listed(result.undetermined, 24)}.") * bool(result.undetermined),
        remarks("They do fix", result.combinations),
        table(("at", "what", "state", "to", "value", "95% interval", ""), derived, "derived.csv") * bool(derived),
        wrapped(result.check),
        remarks("Note", result.notes),
        remarks("Problem", result.problems),
        f"Saved in {folder}"
        + f"\nThe fitted model: torchscape run {quoted(folder / FITTED)}" * (folder / FITTED).exists()
        + f"\nFor the report: torchscape report {quoted(folder)}",
    )
    return output, DONE if result.complete else DOUBTFUL
