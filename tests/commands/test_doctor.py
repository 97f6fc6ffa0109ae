from unittest import mock

import pytest

from torchscape.cli import main
from torchscape.kernels.select import Target


def test_a_sound_machine(capsys):
    assert main(["doctor", "-q"]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("llvm on cpu")]
    assert len(lines) == 6 and all(line.endswith("ok") for line in lines)


def test_wrong_numbers_and_failures_get_advice(capsys, monkeypatch):
    def no_walk(self, program):
        raise OSError("no compiler")

    kernel = Target.kernel
    monkeypatch.setattr(Target, "kernel", lambda *given: lambda *inputs: [kernel(*given)(*inputs)[0] + 1e-6])
    monkeypatch.setattr(Target, "walk", no_walk)
    assert main(["doctor", "-q"]) == 3
    said = " ".join(capsys.readouterr().out.split())
    assert "gives wrong numbers" in said and "no compiler). Reinstall llvmlite" in said


@pytest.mark.parametrize(
    ("card", "cuda", "said"),
    [
        ("Tesla V100, 7.0, 580.65.06", "13.0", "whl/cu126"),
        ("NVIDIA A100, 8.0, 535.104.05", "13.0", "whl/cu126"),
        ("NVIDIA B200, 10.0, 570.86", "12.6", "whl/cu129"),
        ("NVIDIA H100, 9.0, 580.65.06", None, "built without CUDA"),
        ("NVIDIA A100, 8.0, 470.57.02", "13.0", "needs driver 525"),
        ("Tesla K80, 3.7, 470.57.02", "13.0", "No build"),
    ],
)
def test_a_card_that_torch_cannot_use_gets_its_cause_and_command(capsys, monkeypatch, card, cuda, said):
    monkeypatch.setattr("torchscape.common.cards.subprocess", mock.Mock(run=lambda *_, **__: mock.Mock(stdout=card)))
    monkeypatch.setattr("torchscape.commands.doctor.TARGETS", {})
    monkeypatch.setattr("torch.version.cuda", cuda)
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    assert main(["doctor", "-q"]) == (3 if cuda else 0) and said in " ".join(capsys.readouterr().out.split())
