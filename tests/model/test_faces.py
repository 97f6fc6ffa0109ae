"""Species that are lost for good."""

import pytest
import torch

import torchscape as ts
from torchscape.model.faces import Faces

RIVALS = """
    [variables]
    F = [0, 3]
    T = [0, 2]
    [reactions]
    "F -> 2 F" = "3*F^2"
    "F ->" = "2*F + F^3"
    "T -> 2 T" = "T + {}"
    "T ->" = "T*(T + 2*F)"
"""


def lost(model, *x):
    return Faces(model).lost(torch.tensor([x], dtype=torch.float64))


def test_a_gate_within_a_face_leads_to_no_state_beyond_it(typed):
    land = ts.landscape(typed(RIVALS.format(0)))
    assert [barrier.blocked for barrier in land.barriers if barrier.target] == [True, True]
    assert not land.rates(0.1).any() and land.occupancy(0.1).isnan().all()
    assert any("depends on the start" in note for note in land.notes)


def test_a_face_absorbs_only_if_nothing_anywhere_on_it_makes_the_species(typed):
    assert lost(typed(RIVALS.format(0)), 2, 0) == {"T"}
    model = typed(RIVALS.format("max(F - 2.5, 0)"))
    assert lost(model, 2, 0) == set() and lost(model, 0, 0) == {"F", "T"} and lost(model, 0, 1) == {"F"}


@pytest.mark.parametrize("first", ["S", "I"])
def test_species_that_make_each_other_are_lost_together_whichever_a_law_removes(typed, first):
    ranges = "".join(f"{name} = [0, 1]\n" for name in dict.fromkeys(first + "SEI"))
    reactions = '"S -> E" = "3*S*I^2"\n"E -> I" = "E"\n"I -> S" = "I/2"'
    model = typed(f"[variables]\n{ranges}[initial]\nS = 0.1\nI = 0.9\n[reactions]\n{reactions}")
    for place, gone in ({"S": 1, "E": 0, "I": 0}, {"E", "I"}), ({"S": 0.5, "E": 0.5, "I": 0}, set()):
        assert lost(model, *map(place.get, model.variables)) == gone
