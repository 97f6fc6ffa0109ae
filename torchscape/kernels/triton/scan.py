"""Scan programs as Triton kernels, for CUDA. Chains lie along the last axis, where threads read together."""

from collections.abc import Sequence

from torch import Tensor

from torchscape.expressions.graph import PARAMETERS
from torchscape.kernels.program import Sets
from torchscape.kernels.scan import CARRY, NODES, WORK, ScanProgram
from torchscape.kernels.triton.source import Source, indented, load, store

_ARRAYS = NODES, WORK, CARRY
_LOOPS = {"forward": ("links", "visited"), "backward": ("links", "links - 1 - visited"), "last": ("1", "links - 1")}


class TritonScan:
    def __init__(self, program: ScanProgram) -> None:
        source = Source(program.dtype, [*_ARRAYS, "link"])

        def place(group: str, position: int | str) -> str:
            step = 0 if group == CARRY else program.widths[group]
            return f"{group} + (link * {step} + {position}) * total + row"

        def read(group: str, position: int | str) -> str:
            return source.parameter(position) if group == PARAMETERS else load(place(group, position))

        def write(group: str, position: int | str) -> str:
            return store(place(group, position))

        passes, body = {}, []
        for number, stage in enumerate(program.stages):
            body.append(f"for _repeat in range(repeats{number}):")
            for each in stage:
                if each not in passes:
                    passes[each] = source.compute(each.updates, read, write)
                count, link = _LOOPS[each.over]
                visit = [f"link = {link}", *passes[each], "tl.debug_barrier()"]
                body += indented([f"for visited in range({count}):", *indented(visit)])
        source.finish(_ARRAYS, ["links", *(f"repeats{n}" for n in range(len(program.stages)))], body)
        self.source, self._program = source, program

    def __call__(self, parameters: Tensor | Sets, nodes: Tensor, carry: Tensor, repeats: Sequence[int]) -> list[Tensor]:
        program, (count, length, _) = self._program, nodes.shape
        turned = nodes.new_empty((*nodes.shape[1:], count), dtype=program.dtype).copy_(nodes.detach().movedim(0, -1))
        work, carried = (turned.new_empty((n, count)) for n in (length * program.widths[WORK], program.widths[CARRY]))
        carried[: carry.shape[1]] = carry.detach().T
        self.source.launch(count, parameters, turned, work, carried, length - 1, *repeats)
        return [turned.movedim(-1, 0).contiguous() if program.moves_nodes else nodes, carried.T]
