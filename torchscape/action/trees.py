"""Potentials of states from the barriers between them, by the Freidlin-Wentzell rule.

A state's potential is the weight of the cheapest spanning tree directed into it. That equals adding differences
along edges whenever the loops close, and does not depend on their order when they do not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from torchscape.action.results import UNCONVERGED, Barrier


def _edges(ids: Sequence[str], barriers: Sequence[Barrier]) -> list[tuple[int, int, int]]:
    """(row, from, to) of each barrier that joins two different states."""
    number = {name: position for position, name in enumerate(ids)}
    return [
        (row, number[barrier.source], number[barrier.target])
        for row, barrier in enumerate(barriers)
        if barrier.target not in (None, barrier.source) and barrier.target and math.isfinite(barrier.action)
    ]


def reachable(ids: Sequence[str], barriers: Sequence[Barrier]) -> np.ndarray:
    """[i, j] says whether some chain of barriers leads from state i to state j."""
    reach = np.eye(len(ids), dtype=bool)
    for _, source, target in _edges(ids, barriers):
        reach[source, target] = True
    for state in range(len(ids)):
        reach[reach[:, state]] |= reach[state]
    return reach


def recurrent(ids: Sequence[str], barriers: Sequence[Barrier]) -> np.ndarray:
    """The states that can be reached from every state, once the blocked ways are left out."""
    return np.atleast_1d(reachable(ids, [barrier for barrier in barriers if not barrier.blocked]).all(0))


def groups(ids: Sequence[str], barriers: Sequence[Barrier]) -> list[int]:
    """Number the sets of states that can all reach one another: the largest first, and then those that reach most."""
    reach = reachable(ids, barriers)
    first = [int(row.argmax()) for row in reach & reach.T]
    order = sorted(set(first), key=lambda leader: (-first.count(leader), -reach[leader].sum(), leader))
    return [order.index(leader) for leader in first]


def tree_weights(ids: Sequence[str], barriers: Sequence[Barrier]) -> np.ndarray:
    """The matrix W (states, barriers) for which W @ actions gives the potentials of the largest group.

    One run of Edmonds' contraction serves every root: the tree into a state pays for the cheapest exit of each
    nested cycle except those that hold the state. Rows outside the group are zero.
    """
    inside = np.array(groups(ids, barriers), dtype=int) == 0
    weights = np.zeros((len(ids), len(barriers)))
    edges = [edge for edge in _edges(ids, barriers) if inside[edge[1]] and inside[edge[2]]]
    if not edges:
        return weights
    rows, source, target = np.array(edges).T
    actions = np.nan_to_num([barrier.action for barrier in barriers], nan=0, posinf=0)
    owner = np.arange(len(ids))
    trail = [int(source[0])]
    while len(exits := np.flatnonzero((owner[source] == trail[-1]) & (owner[target] != trail[-1]))):
        # `weights` holds minus what has been paid so far, so an exit's reduced cost is its action plus that.
        best = exits[np.argmin(actions[rows[exits]] + (weights @ actions)[source[exits]])]
        paid = weights[source[best]].copy()
        paid[rows[best]] += 1
        weights[owner == trail[-1]] -= paid
        reached = int(owner[target[best]])
        if reached in trail:
            owner[np.isin(owner, trail[trail.index(reached) :])] = reached
            del trail[trail.index(reached) :]
        trail.append(reached)
    weights[inside] -= weights[inside][np.argmin(weights[inside] @ actions)]
    return weights


def cycle_residual(ids: Sequence[str], barriers: Sequence[Barrier]) -> float:
    """The largest sum of potential differences round a loop of solved barriers.

    Each loop adds one link to the tree of lowest links.
    """
    barriers = [barrier for barrier in barriers if barrier.status != UNCONVERGED]
    action = {(barriers[row].saddle, i, j): barriers[row].action for row, i, j in _edges(ids, barriers)}
    links = [(there, action[s, j, i], i, j) for (s, i, j), there in action.items() if i < j and (s, j, i) in action]
    height, tree, worst = np.zeros(len(ids)), np.arange(len(ids)), 0.0
    for there, back, i, j in sorted(links, key=lambda link: link[0] + link[1]):
        gap = height[i] + there - back - height[j]
        if tree[i] == tree[j]:
            worst = max(worst, abs(float(gap)))
        else:
            joining = tree == tree[j]
            height[joining] += gap
            tree[joining] = tree[i]
    return worst


def lowest_exits(barriers: Sequence[Barrier]) -> dict[str, float]:
    """The lowest barrier out of each state that has one."""
    exits: dict[str, float] = {}
    for barrier in barriers:
        if barrier.target != barrier.source and math.isfinite(barrier.action):
            exits[barrier.source] = min(barrier.action, exits.get(barrier.source, math.inf))
    return exits
