"""Reactions that never run. Left in, they would hide a conserved quantity, and no state would be isolated."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from torchscape.common.text import listed
from torchscape.expressions.graph import PARAMETERS, ZERO, Expr, const, parameter, substitute, variable
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.reactions.conservation import Law, ceilings, find_laws
from torchscape.model.reactions.network import Network

_ROUNDS = 8


def without_idle(network: Network, wanted: Container[str]) -> tuple[Network, list[Law]]:
    """The network and its laws. Idle reactions are dropped only where that shows a further law."""
    laws = find_laws(network, wanted)
    dropped: list[str] = []
    for _ in range(_ROUNDS):
        absent = _absent(network, laws)
        rates = [*(reaction.rate for reaction in network.reactions), *network.rules.values()]
        idle, causes = _idle(network, rates, absent)
        if not idle:
            break
        smaller = replace(
            network,
            reactions=[reaction for reaction in network.reactions if reaction.rate not in idle],
            rules={i: rule for i, rule in network.rules.items() if rule not in idle},
            fixed=network.fixed | causes | inputs_of((network.initial[i] for i in absent), PARAMETERS),
        )
        more = find_laws(smaller, wanted)
        if len(more) == len(laws):
            break
        dropped += [reaction.name for reaction in network.reactions if reaction.rate in idle]
        dropped += [f"the rule for {network.names[i]}" for i, rule in network.rules.items() if rule in idle]
        network, laws = smaller, more
    if dropped:
        network.notices.append(f"With these values some rates are always zero, and are left out: {listed(dropped)}.")
    return network, laws


def _absent(network: Network, laws: list[Law]) -> set[int]:
    """The species of a conserved total that is zero, if nothing can move them from there."""
    absent = set(np.flatnonzero((ceilings(network, laws) == 0) & (network.start() == 0)).tolist())
    movers = [reaction.rate for reaction in network.reactions if absent.intersection(reaction.change)]
    movers += [rule for i, rule in network.rules.items() if i in absent]
    return absent if _idle(network, movers, absent)[0] == set(movers) else set()


def _idle(network: Network, rates: list[Expr], absent: set[int]) -> tuple[set[Expr], set[int]]:
    """The rates that are zero everywhere, and the parameters that make them so."""
    values = list(network.parameters.values())
    point = [0.0 if i in absent else 1 + 1 / (i + 2) for i in range(len(network.names))]
    suspects = [rate for rate, value in zip(rates, values_at(rates, values, point), strict=True) if value == 0]
    open_values = network.unset | network.varying
    numbers = {j: const(value) for j, value in enumerate(values) if j not in open_values}
    idle: set[Expr] = set()
    causes: set[int] = set()
    for chosen in (set(), {j for j, number in numbers.items() if number is ZERO}, set(numbers)):
        known = {variable(i): ZERO for i in absent} | {parameter(j): numbers[j] for j in chosen}
        found = {rate for rate, folded in zip(suspects, substitute(suspects, known), strict=True) if folded is ZERO}
        causes |= chosen & inputs_of(found - idle, PARAMETERS)
        idle |= found
    return idle, causes
