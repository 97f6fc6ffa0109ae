"""The calls to AEON. It cannot be given a limit on work, so large networks run this file as a program, with a timeout.

It therefore imports nothing of the package.
"""

import itertools
import json
import sys
from collections.abc import Iterator
from typing import Any

_MOST_SPACES = 256

Found = tuple[list[dict[str, bool | None]], int]  # some trap spaces, and how many more there are


def attractors(bnet: str) -> Iterator[Found]:
    """The fixed points of a network, which are quick to find, and then all its minimal trap spaces."""
    import biodivine_aeon as aeon

    network = aeon.BooleanNetwork.from_bnet(bnet)
    # Constants usually decide much of a network, and the rest is then far cheaper.
    decided = aeon.Percolation.percolate_subspace(aeon.AsynchronousGraph(network), {})
    fixed: dict[str, bool | None] = {network.get_variable_name(node): on for node, on in decided.items()}
    if len(fixed) == network.variable_count():
        yield from [([fixed], 0)] * 2
        return
    for node, on in fixed.items():
        network.set_update_function(node, str(on).lower())
    network = network.inline_constants(infer_constants=True, repair_graph=True)
    context = aeon.SymbolicSpaceContext(network)
    graph = aeon.AsynchronousGraph(network, context)

    def some(found: Any) -> Found:
        spaces = [space.to_named_dict() | fixed for space in itertools.islice(found.items(), _MOST_SPACES)]
        return spaces, found.cardinality() - len(spaces)

    yield some(aeon.FixedPoints.symbolic_vertices(graph))
    yield some(aeon.TrapSpaces.minimal_symbolic(context, graph).spaces())


if __name__ == "__main__":
    for stage in attractors(sys.stdin.read()):
        print(json.dumps(stage), flush=True)
