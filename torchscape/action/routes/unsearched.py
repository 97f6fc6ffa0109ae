"""Models too large for the wide search: a few dozen random pushes among thousands of variables would find nothing."""

from collections.abc import Sequence

from torch import Tensor

from torchscape.action.routes.minima import Minima
from torchscape.action.routes.search import RouteSearch

MOST_SEARCHED = 1024  # variables, unless more than the usual effort is asked for


def is_searched(size: int, effort: float) -> bool:
    return size <= MOST_SEARCHED or effort > 1


class Unsearched(RouteSearch):
    """It finds no route, so the exact solver falls back on first paths of its own."""

    def run(self, *, persist: bool = True) -> None:
        pass

    def offer(self, goals: Tensor, curves: Tensor | Sequence[Tensor]) -> None:
        pass

    def polished(self, count: int = 1, goals: Tensor | slice = slice(None)) -> Minima:
        x, *columns = (column[goals, :count] for column in self.minima.columns)
        return Minima(x.double(), *columns)
