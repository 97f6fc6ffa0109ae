"""Independent pieces of work, one to a core.

A weighted ensemble makes many small calls, which gain little from threads of their own and stall on a busy machine.
"""

from collections.abc import Callable, Sequence

from torchscape.common.cores import Result, cores, in_turns
from torchscape.kernels.select import backend
from torchscape.sampling.steps import Sampler


def on_all_cores(sampler: Sampler, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Their results, in order. These do not depend on the number of cores."""
    compiled = backend(sampler.device) == "llvm" and sampler.integrator.model.equations
    return in_turns(tasks, cores() if compiled else 1, each=1)
