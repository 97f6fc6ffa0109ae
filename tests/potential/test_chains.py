import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscape.potential.rates.chains import log_shares, passage_times, stationary


def test_steady_shares_keep_their_precision_however_small():
    rates = torch.tensor([[[0, 1e-40, 0], [1, 0, 1e-60], [0, 1e-5, 0]]], dtype=torch.float64)
    assert stationary(rates)[0].tolist() == pytest.approx([1, 1e-40, 1e-95], rel=1e-9, abs=0)
    assert log_shares(100 * rates.log())[0].tolist() == pytest.approx(100 * np.log([1, 1e-40, 1e-95]))
    assert passage_times(rates)[0, 0, 2] == pytest.approx(1e100)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 6))
def test_passage_times_solve_the_backward_equation(seed, size):
    rates = np.random.default_rng(seed).random((size, size)) * (1 - np.eye(size))
    times = passage_times(torch.tensor(rates)[None])[0].numpy()
    np.testing.assert_allclose(((rates - np.diag(rates.sum(1))) @ times)[~np.eye(size, dtype=bool)], -1)
    assert not times.diagonal().any()


def test_a_state_that_may_never_be_reached_takes_for_ever():
    rates = torch.tensor([[[0, 2.0, 0], [1, 0, 1], [0, 0, 0]]], dtype=torch.float64)
    assert passage_times(rates)[0].tolist() == [[0, 0.5, 2], [np.inf, 0, 1.5], [np.inf, np.inf, 0]]
