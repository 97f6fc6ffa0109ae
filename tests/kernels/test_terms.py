"""A table of terms computes what its graph does, and has few shapes however large the model is."""

import random
import struct

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscape.expressions.graph import OPERATIONS, apply, const, ordered, parameter, total, variable
from torchscape.kernels.triton.terms import NUMBERS, SCRATCH, terms_of


def value(root, read):
    known = {}
    for node in ordered([root]):
        leaf = read(*node.value) if node.op == "input" else node.value
        with np.errstate(all="ignore"):
            known[node] = np.float64(OPERATIONS[node.op](*map(known.get, node.args)) if node.args else leaf)
    return known[root]


def run(term, memory):
    def read(group, entry):
        position = term.positions[entry]
        return struct.unpack("d", struct.pack("q", position))[0] if group == NUMBERS else memory[group, position]

    memory[term.group, term.positions[0]] = value(term.shape, read)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([0, 60, 10**6]))
def test_terms_overwrite_their_inputs_as_if_all_at_once(seed, budget):
    draw, places = random.Random(seed), [variable(i) for i in range(6)]
    nodes = [*places, parameter(0), parameter(1), *map(const, (0, 1, 2, -0.3))]
    memory = {node.value: draw.uniform(-2, 2) for node in nodes if node.op == "input"}
    for _ in range(draw.randrange(80)):
        op, arity = draw.choice([("add", 2), ("mul", 2), ("sub", 2), ("pow", 2), ("sin", 1), ("where", 3)])
        nodes.append(apply(op, *(draw.choice(draw.choice([nodes, nodes[-2:]])) for _ in range(arity))))
    writes = {place: draw.choice(nodes) for place in places}
    expected = [value(root, lambda *place: memory[place]) for root in writes.values()]
    for term in terms_of(writes, budget):
        run(term, memory)
    np.testing.assert_array_equal([memory[place.value] for place in places], expected)


def test_a_larger_network_has_no_more_shapes_and_reuses_its_scratch_memory():
    def network(genes):
        draw = random.Random(0)
        hills = (
            [1 / (1 + (variable(draw.randrange(genes)) / draw.random()) ** 4) for _ in "abc"] for _ in range(genes)
        )
        return terms_of({variable(i): total(three) - parameter(i) * variable(i) for i, three in enumerate(hills)}, 800)

    small, large = network(100), network(2000)
    assert len({term.shape for term in large}) <= len({term.shape for term in small}) < 10
    assert max(term.positions[0] for term in large if term.group == SCRATCH) < 2010
