"""Genes that are held at a level: knocked out, or overexpressed.

A hold is a parameter from 0 to 1, so that all the changes of a screen share one set of equations. At 1 the other genes
feel exactly the level. The gene's own variable rests there, and its noise reaches nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.errors import InputError, suggestion
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import MINUS_ONE, ONE, ZERO, apply, parameter, variable
from torchscape.model.checks import sample
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Fields, Model
from torchscape.model.request import as_number
from torchscape.model.variants import in_torch

KNOCKOUT, OVEREXPRESS = "knockout", "overexpress"
Hold = tuple[str, str]  # one of those, and the gene
_MARGIN = 0.05  # of a range, between a held level and the side of the box


def hold_name(kind: str, gene: str) -> str:
    return f"{kind}[{gene}]"


def free_genes(model: Model) -> list[str]:
    """The variables that are neither angles nor part of a conservation law."""
    species = model.equations.species if model.equations and model.equations.species else {}
    untied = {*model.variables, *model.defaults.get("auxiliary", ())}
    tied = {i for name, entry in species.items() if name not in untied for i in gradient(entry)}
    return [name for i, name in enumerate(model.variables) if i not in tied and name not in model.periodic]


def level_of(model: Model, kind: str, gene: str) -> float:
    """Overexpression is 1 in a Boolean model, and otherwise the top of the gene's range."""
    if gene not in free_genes(model):
        if gene in model.species:
            raise InputError(f"{gene} cannot be held: it is an angle, or part of a conserved total. Set a parameter.")
        raise InputError(f"{model.name} has no gene {gene!r} to hold.{suggestion(str(gene), model.variables)}")
    return 0.0 if kind == KNOCKOUT else 1.0 if model.rules else float(model.bounds[model.variables.index(gene), 1])


def held(model: Model, knockout: Sequence[str] = (), overexpress: Sequence[str] | Mapping[str, float] = ()) -> Model:
    """The model with these genes held. An input of a Boolean model is set to 0 or 1."""
    knockout = [knockout] if isinstance(knockout, str) else knockout
    overexpress = [overexpress] if isinstance(overexpress, str) else overexpress
    if both := [gene for gene in knockout if gene in overexpress]:
        raise InputError(f"{both[0]} is both knocked out and overexpressed. Drop one.")
    given = overexpress if isinstance(overexpress, Mapping) else {}
    inputs, levels = dict[str, float](), dict[Hold, float]()
    for kind, gene in [*((KNOCKOUT, gene) for gene in knockout), *((OVEREXPRESS, gene) for gene in overexpress)]:
        is_input = bool(model.rules) and gene in model.parameters.keys() - {"n", "k"}
        level = float(kind == OVEREXPRESS) if is_input else level_of(model, kind, gene)
        level = level if given.get(gene) is None else as_number(given[gene])
        if level < 0 and model.nonnegative or model.rules and not is_input and level not in (0, 1):
            raise InputError(f"{gene} cannot be held at {level:g}. Give {'1' if model.rules else 'a level above 0'}.")
        inputs |= {gene: level} if is_input else {}
        levels |= {} if is_input else {(kind, gene): level}
    model = model.with_parameters(inputs) if inputs else model
    if not levels:
        return model
    said = ", ".join(f"{gene} at {level:g}" for (_, gene), level in levels.items())
    on = {hold_name(*hold): 1.0 for hold in levels}
    model = with_holds(model, levels).with_parameters(on) if model.equations else _held_in_code(model, levels)
    return model.noted(f"Held, and felt by the other genes without noise: {said}.")


def with_holds(model: Model, levels: Mapping[Hold, float]) -> Model:
    """With one more parameter for each hold, all 0."""
    assert model.equations
    if taken := [hold for hold in levels if hold_name(*hold) in model.parameters]:
        raise InputError(f"{taken[0][1]} is held already.")
    (rate, noise), share, target = _pace(model), dict.fromkeys(range(model.size), ZERO), [ZERO] * model.size
    for j, ((_, gene), level) in enumerate(levels.items(), len(model.parameters)):
        i = model.variables.index(gene)
        share[i], target[i] = share[i] + parameter(j), target[i] + level * parameter(j)
    free, places = [1 - each for each in share.values()], [i for i, each in share.items() if each is not ZERO]
    felt = model.equations.substituted({variable(i): free[i] * variable(i) + target[i] for i in places})
    drift, diffusion = [*felt.drift], {(i, j): d * free[i] * free[j] for (i, j), d in felt.diffusion.items()}
    jumps = [Jump({i: step * free[i] for i, step in jump.change.items()}, jump.rate) for jump in felt.jumps or ()]
    for i in places:
        birth, death = rate * target[i], rate * share[i] * variable(i)
        drift[i] = free[i] * drift[i] + birth - death
        own = 0.5 * (birth + apply("abs", death)) if jumps else share[i] * float(noise[i])
        diffusion[i, i] = diffusion.get((i, i), ZERO) + own
        jumps += [Jump({i: ONE}, birth), Jump({i: MINUS_ONE}, apply("max", death, 0))] if jumps else []
    kept = replace(model.equations, potential=None, curl=None, approximated=None, stratonovich=None)
    equations: Equations = replace(kept, drift=tuple(drift), diffusion=diffusion, jumps=tuple(jumps) or None)
    parameters = model.parameters | {hold_name(*hold): 0.0 for hold in levels}
    return model.replaced(equations=equations, parameters=parameters, bounds=_wider(model, levels))


def _held_in_code(model: Model, levels: Mapping[Hold, float]) -> Model:
    (rate, noise), by_gene = _pace(model), {gene: level for (_, gene), level in levels.items()}
    target = model.bounds.new_tensor([by_gene.get(gene, 0) for gene in model.variables])
    free = target.new_tensor([gene not in by_gene for gene in model.variables])

    def felt(x: Tensor) -> Tensor:
        return torch.lerp(target.to(x), x, free.to(x))

    def drift(x: Tensor) -> Tensor:
        return torch.lerp(rate * (target.to(x) - x), model.drift(felt(x)), free.to(x))

    def diffusion(x: Tensor) -> Tensor:
        if model.diagonal_noise:
            return torch.lerp(noise.to(x), model.diffusion_diagonal(felt(x)), free.to(x))
        return model.diffusion(felt(x)) * torch.outer(free, free).to(x) + (noise * (1 - free)).diag().to(x)

    changed = in_torch(model, drift, diffusion).replaced(**model.fields(*Fields.__annotations__))
    return changed.replaced(bounds=_wider(model, levels))


@torch.no_grad()
def _pace(model: Model) -> tuple[float, Tensor]:
    """A rate and a noise (N,) like the model's own, so that a held variable makes nothing stiff or slow."""
    x = sample(model)
    rate = float((model.drift(x) / model.scale).abs().nanmedian()) * 2
    noise = model.diffusion_diagonal(x).abs().nanmedian(0).values
    return float(f"{rate:.1g}") if rate > 0 else 1.0, noise.where(noise > 0, noise.max())


def _wider(model: Model, levels: Mapping[Hold, float]) -> Tensor:
    bounds = model.bounds.clone()
    for (_, gene), level in levels.items():
        i = model.variables.index(gene)
        low, high, margin = *bounds[i].tolist(), _MARGIN * float(model.scale[i])
        bounds[i, 0] = min(low, max(level - margin, 0) if model.nonnegative else level - margin)
        bounds[i, 1] = max(high, level + margin)
    return bounds
