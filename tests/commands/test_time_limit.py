"""A run that is stopped early keeps what it has, and says what is missing."""

import signal

import torchscape as ts
from torchscape.potential import build


def test_at_the_time_limit_the_folder_is_written_and_the_status_is_3(cli):
    done = cli("run emt16 --time-limit 0.001 -o out")
    assert done.status == 3 and "time limit" in done.out
    assert not ts.open("out").complete


def test_ctrl_c_keeps_the_finished_barriers(cli, monkeypatch):
    def interrupted(*args):
        signal.raise_signal(signal.SIGINT)
        return with_prefactors(*args)

    with_prefactors, before = build.with_prefactors, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(build, "with_prefactors", interrupted)
    try:
        done = cli("run toggle -o out")
        assert done.status == 130 and "2 of 2 barriers finished" in done.err
        assert [barrier.status for barrier in ts.open("out").barriers] == ["converged"] * 2
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
