import os
import platform

from torchscape.jobs import slurm
from torchscape.kernels.cache import cache_folder, triton_folder


def test_nodes_share_no_triton_cache(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert triton_folder().parent == cache_folder()
    for chosen, inherited in (str(triton_folder()), None), ("/the/users/own", "/the/users/own"):
        monkeypatch.setenv("TRITON_CACHE_DIR", chosen)
        with slurm._outside_any_job():
            assert os.environ.get("TRITON_CACHE_DIR") == inherited
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    here = triton_folder()
    monkeypatch.setattr(platform, "node", lambda: "another")
    assert len({here, triton_folder(), cache_folder() / "triton"}) == 3
