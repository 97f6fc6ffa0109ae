"""From a reaction network to a model: fewer variables, a box, and noise."""

from dataclasses import replace

import numpy as np

from torchscape.common.text import at, listed
from torchscape.errors import InputError
from torchscape.expressions.graph import PARAMETERS, ZERO, Expr, apply, const, parameter, variable
from torchscape.expressions.numbers import dependents, inputs_of, values_at
from torchscape.model.accumulators import accumulators, set_aside_notice
from torchscape.model.checks import sample
from torchscape.model.equations import Equations, Jump
from torchscape.model.events import Event
from torchscape.model.model import Model
from torchscape.model.reactions.conservation import Law, described, find_laws
from torchscape.model.reactions.coordinates import Coordinates, Estimator, signed_species
from torchscape.model.reactions.idle import without_idle
from torchscape.model.reactions.network import Direction, Network
from torchscape.model.reactions.noise import Matrix, projected_noise, reaction_noise
from torchscape.model.reactions.reversible import split_rates
from torchscape.model.request import Request, as_range

_MOST_ESTIMATES = 4
_MOST_SUMMED = _MOST_COMPARED = 200  # variables up to which hidden totals are sought, and Langevin noise is checked


def network_model(network: Network, request: Request, estimate: Estimator | None = None) -> Model:
    """The network's parameters already hold the values that were asked for. One without bounds needs `estimate`."""
    _check_values(network, network.drift() if network.unset else [])
    network, laws = without_idle(_with_numeric_stoichiometry(network), request.bounds)
    if network.bounds is None and request.noise in (None, "additive"):
        network, laws = _with_hidden_laws(network, laws, request)
    _check_values(network, [law.total for law in laws])
    space = Coordinates(network, laws)
    if not space.kept:
        raise InputError(
            "Nothing in this model changes: every rate is zero with these values. Use --set to give a rate constant "
            "or an initial value above zero."
        )
    signed = signed_species(network, laws)
    for name in request.bounds.keys() & set(network.names):
        with at(f"the range of {name}"):
            signed[network.names.index(name)] |= as_range(request.bounds[name])[0] < 0
    if network.bounds is None:
        assert estimate
        space, bounds, own = _with_box(space, laws, signed, estimate)
    else:
        bounds, own = np.array(network.bounds)[space.kept], np.empty((0, len(space.kept)))
    # A reaction that changes only what was set aside may read it too.
    network.reactions = [r for r in network.reactions if r.change.keys() & space.species.keys()]
    start = network.start()[space.kept]
    species = {network.names[i]: entry for i, entry in space.species.items()}
    species |= _derived(space, np.concatenate([start[None], own]), bool(signed.any()))
    equations = Equations(tuple(space.drift), {}, species=species if len(species) > len(space.kept) else None)
    names = [network.names[i] for i in space.kept]
    model = Model(equations, bounds, variables=names, nonnegative=not signed[list(space.species)].any())
    model = model.replaced(
        parameters=network.parameters, initial=model.bounds.new_tensor(start), estimated_box=network.bounds is None
    )
    network.notices += described(network, space.laws)
    x = sample(model).numpy()
    noise, diffusion = _noise(space, x, request.noise)
    jumps = _jumps(space, x) if noise == "jumps" else None
    approximated = _jumps(space, x) if noise == "reactions" and model.size <= _MOST_COMPARED else None
    equations = replace(equations, diffusion=diffusion, jumps=jumps, approximated=approximated, events=_events(space))
    return _finished(model.replaced(noise=noise, clock=network.clock), equations, network)


def _check_values(network: Network, roots: list[Expr]) -> None:
    names = list(network.parameters)
    missing = [names[j] for j in sorted(network.unset & inputs_of(roots, PARAMETERS))]
    if missing:
        raise InputError(f"The file gives no value for {listed(missing)}. Add one, or use --set {missing[0]}=VALUE.")
    undefined = [network.names[i] for i in np.flatnonzero(~np.isfinite(network.start()))]
    if undefined:
        raise InputError(f"The initial value of {listed(undefined)} is not finite. Use --set {undefined[0]}=VALUE.")


def _with_numeric_stoichiometry(network: Network) -> Network:
    """What is conserved depends on the stoichiometry, so a parameter in it is fixed at its value."""
    counts = {count for reaction in network.reactions for count in reaction.change.values()}
    steady = list(counts - dependents(counts))
    number = dict(zip(steady, map(const, values_at(steady, network.parameters.values())), strict=True))
    reactions = []
    for reaction in network.reactions:
        change = {i: number.get(count, count) for i, count in reaction.change.items() if number.get(count) is not ZERO}
        if any(count.op == "const" and not np.isfinite(count.value) for count in change.values()):
            raise InputError(f"A stoichiometry of {reaction.name} is not a finite number. Give it one.")
        reactions += [replace(reaction, change=change)] if change else []
    return replace(network, reactions=reactions, fixed=network.fixed | inputs_of(steady, PARAMETERS))


def _with_hidden_laws(network: Network, laws: list[Law], request: Request) -> tuple[Network, list[Law]]:
    """Files often give each term of an equation as a reaction of its own. What is conserved then shows in the sums."""
    if not network.reactions or len(network.names) > _MOST_SUMMED or inputs_of(network.volumes.values()):
        return network, laws
    summed = replace(network, reactions=[], rules=dict(enumerate(network.drift())), volumes={}, dilution={})
    more = find_laws(summed, request.bounds)
    if not len(laws) < len(more) < len(network.names):
        return network, laws
    network.notices.append(
        "The equations conserve a total that the single reactions do not, so those cannot be separate events. Additive "
        "noise is used; --noise reactions keeps them as they are written."
    )
    return summed, more


def _with_box(
    space: Coordinates, laws: list[Law], signed: np.ndarray, estimate: Estimator
) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """A box, and where the initial values lead. That run shows what else must be left out, or marked in `signed`."""
    network, every, left_out = space.network, list(space.species), frozenset[int]()
    aside, negative = accumulators(space.drift), list[int]()
    for _ in range(_MOST_ESTIMATES):
        if aside:
            left_out |= {space.kept[position] for position in aside}
            space = Coordinates(network, laws, left_out)
        found = estimate(space.reduced(signed))
        aside = accumulators(space.drift, np.flatnonzero(found.growing).tolist())
        new = [i for i in space.negative_in(found.own) if not signed[i] and not aside]
        signed[new], negative = True, negative + new
        if not aside and not new:
            break
    if left_out:
        network.notices.append(set_aside_notice([network.names[i] for i in every if i not in space.species]))
    if negative:
        names = listed([network.names[i] for i in negative])
        network.notices.append(f"The run from the initial values takes {names} below zero, so that is searched too.")
    return space, found.bounds, found.own[-1:]


def _derived(space: Coordinates, points: np.ndarray, signed: bool) -> dict[str, Expr]:
    """The species that rules give. One that is negative in the file's own run is no concentration to hold above 0."""
    network = space.network
    known = {name: entry for name, entry in network.derived.items() if inputs_of([entry]) <= space.species.keys()}
    _check_values(network, list(known.values()))
    values = space.evaluate(list(known.values()), points)
    usable = (np.isfinite(values) & (signed | (values >= 0))).all(0)
    shown = [name for name, good in zip(known, usable, strict=True) if good]
    if hidden := [name for name in network.derived if name not in set(shown)]:
        network.notices.append(f"Not shown, because their rules do not always give a concentration: {listed(hidden)}.")
    return dict(zip(shown, space.rewrite([known[name] for name in shown]), strict=True))


def _noise(space: Coordinates, x: np.ndarray, asked: str | None) -> tuple[str, Matrix]:
    network = space.network
    if asked != "additive" and network.reactions:
        parts = split_rates(network)
        matrix = reaction_noise(network, parts, space.kept)
        diagonal = space.evaluate([matrix.get((i, i), ZERO) for i in range(len(space.kept))], x)
        silent = [
            network.names[i]
            for i, column in zip(space.kept, diagonal.T, strict=True)
            if i in network.dilution or not (column > 0).any()
        ]
        if not silent:
            _remark_on_directions(space, x, [part.backward is not ZERO for part in parts])
            return asked or "reactions", dict(zip(matrix, space.rewrite(list(matrix.values())), strict=True))
        cause = f"Running reactions alone do not drive {listed(silent)}, so noise from reactions would be singular"
        if asked:
            raise InputError(f"{cause}. Use --noise additive.")
        network.notices.append(f"{cause}. Additive noise is used, as with --noise additive.")
    if any(len(law.weights) > 1 for law in space.laws):
        network.notices.append("Additive noise is D = 1 on all species, less the part that would change a total.")
    matrix = projected_noise(space.laws, space.kept)
    return "additive", dict(zip(matrix, space.rewrite(list(matrix.values())), strict=True))


def _jumps(space: Coordinates, x: np.ndarray) -> tuple[Jump, ...]:
    """One jump for each direction in which a reaction runs at some of the points x."""
    network, jumps = space.network, []
    for reaction, parts in zip(network.reactions, split_rates(network), strict=True):
        moved = {place: i for place, i in enumerate(space.kept) if i in reaction.change}
        steps = space.rewrite([reaction.change[i] / network.volume(i) for i in moved.values()])
        turns = [(column < 0).any() for column in space.evaluate(list(parts), x).T]
        for sign, rate, changes_sign in zip((1, -1), space.rewrite(list(parts)), turns, strict=True):
            for way in (1, -1) if changes_sign else (1,) if moved and rate is not ZERO else ():
                change = {place: sign * way * step for place, step in zip(moved, steps, strict=True)}
                jumps.append(Jump(change, apply("max", way * rate, 0)))
    return tuple(jumps)


def _events(space: Coordinates) -> tuple[Event, ...]:
    """The events in the variables that are kept."""
    network, events = space.network, []
    if network.fixed & network.varying:
        raise InputError("A stoichiometry changes with time, which is not supported. Freeze it with --at-time T.")
    for event in network.events:
        resets = {target: value for target, value in event.resets.items() if target.value[1] in space.species}
        tied = [i for law in space.laws for i in law.weights if variable(i) in resets]
        if tied := [*tied, *sorted(inputs_of(resets.values()) - space.species.keys())]:
            raise InputError(
                f"The event {event.name} needs {network.names[tied[0]]}, which is part of a conserved total or was set "
                "aside. Make it a boundary species, or use --at-time T or --ignore-events."
            )
        event = replace(event, resets=resets)
        events.append(event.rebuilt(dict(zip(event.roots, space.rewrite(event.roots), strict=True))))
    return tuple(events)


def _remark_on_directions(space: Coordinates, x: np.ndarray, split: list[bool]) -> None:
    reactions = space.network.reactions
    rates = space.evaluate([reaction.rate for reaction in reactions], x)
    both_ways = [(column > 0).any() and (column < 0).any() for column in rates.T]
    net = [r.name for r, done, turns in zip(reactions, split, both_ways, strict=True) if turns and not done]
    marked = [r.name for r, done in zip(reactions, split, strict=True) if done and r.direction is Direction.UNSURE]
    if marked:
        space.network.notices.append(
            "Marked as irreversible, but written as forward minus backward, so both directions make noise: "
            f"{listed(marked)}."
        )
    if net:
        space.network.notices.append(
            f"These rates change sign in the search box and are not split into a forward and a backward part: "
            f"{listed(net)}. Their noise comes from the net rate, which is too little near equilibrium. Write each "
            "as two reactions, or use --noise additive."
        )


def _finished(model: Model, equations: Equations, network: Network) -> Model:
    """Write in the parameters that cannot change any more, so that a sweep over one fails instead of misleading."""
    names, values = list(network.parameters), list(network.parameters.values())
    free = [j for j in range(len(names)) if j not in network.fixed and j not in network.unset]
    if len(free) < len(names):
        new = {parameter(j): const(value) for j, value in enumerate(values)}
        new |= {parameter(j): parameter(position) for position, j in enumerate(free)}
        equations = equations.substituted(new)
    if network.fixed:
        fixed = listed([names[j] for j in sorted(network.fixed)])
        network.notices.append(f"The values of {fixed} decide what is conserved. Only --set can change them.")
    return model.replaced(equations=equations, notices=network.notices, parameters={names[j]: values[j] for j in free})
