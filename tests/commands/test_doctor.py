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
