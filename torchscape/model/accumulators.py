"""Variables that only pile up, such as a final product. With them a model has no isolated state; the rest may."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from torchscape.common.text import listed
from torchscape.expressions.graph import Expr, variable
from torchscape.expressions.numbers import inputs_of
from torchscape.model.checks import check_autonomous
from torchscape.model.equations import Jump
from torchscape.model.model import Model
from torchscape.model.phases import without_common_shifts


def accumulators(drift: Sequence[Expr], growing: Collection[int] = (), needed: Collection[int] = ()) -> set[int]:
    """The variables that nothing else depends on, and that either grow for ever or do not act on themselves.

    It is empty if no variable would be left.
    """
    reads = [inputs_of([entry]) for entry in drift]
    readers, gone = Counter([*needed, *(j for read in reads for j in read)]), set[int]()
    while True:
        new = {i for i in range(len(drift)) if not readers[i]} - gone
        if not new:
            new = set(growing) - gone - set(needed)
            while held := new & {j for i, read in enumerate(reads) if i not in new and i not in gone for j in read}:
                new -= held
        if not new or len(gone) + len(new) == len(drift):
            return set() if new else gone
        gone |= new
        readers.subtract(j for i in new for j in reads[i])


def set_aside_notice(names: Sequence[str]) -> str:
    return f"Set aside, because nothing else depends on them and they have no level to rest at: {listed(names)}."


def without_accumulators(model: Model) -> Model:
    """The model for the other variables, with a notice; or the model itself. A common shift of angles is one too."""
    check_autonomous(model)
    model = without_common_shifts(model)
    equations = model.equations
    if equations is None or equations.potential or equations.curl:
        return model
    noise = [*equations.diffusion.values(), *(jump.rate for jump in equations.jumps or ())]
    gone = accumulators(equations.drift, needed=inputs_of(noise) | set(map(model.variables.index, model.periodic)))
    place = {i: position for position, i in enumerate(i for i in range(model.size) if i not in gone)}
    diffusion = {(place[i], place[j]): entry for (i, j), entry in equations.diffusion.items() if not gone & {i, j}}
    if not gone or not diffusion:
        return model

    def kept(jumps: tuple[Jump, ...] | None) -> tuple[Jump, ...] | None:
        cut = (Jump({place[i]: v for i, v in jump.change.items() if i in place}, jump.rate) for jump in jumps or ())
        return tuple(jump for jump in cut if jump.change) or None

    remaining = replace(
        equations,
        drift=tuple(equations.drift[i] for i in place),
        diffusion=diffusion,
        species=equations.species and {name: v for name, v in equations.species.items() if not gone & inputs_of([v])},
        jumps=kept(equations.jumps),
        approximated=kept(equations.approximated),
        stratonovich=equations.stratonovich and tuple(equations.stratonovich[i] for i in place),
        events=(),
    ).substituted({variable(i): variable(position) for i, position in place.items()})
    initial = None if model.initial is None else model.initial[list(place)]
    variables = [model.variables[i] for i in place]
    rest = model.replaced(equations=remaining, variables=variables, bounds=model.bounds[list(place)], initial=initial)
    lost = [name for name in model.species if name not in set(rest.species)]
    states = {label: {k: v for k, v in at.items() if k not in lost} for label, at in model.states.items()}
    return rest.replaced(states=states, nominal=model.nominal).noted(set_aside_notice(lost))
