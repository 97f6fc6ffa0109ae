"""What a landscape shows, without any fit, about whether it has an A-type process."""

from torchscape.action.results import UNCONVERGED
from torchscape.potential.data import LandscapeData

_OPEN_LOOP = 0.05  # of the lowest barrier


def no_a_type(land: LandscapeData) -> str | None:
    """The reason, where it is known that there is none. None does not promise that a Q will be found."""
    if land.noise == "jumps":
        return "A-type is a reading of a Langevin equation, and this model jumps."
    # Round an angle phi need not return to its value, so there neither a cycle nor an open loop rules out a Q.
    if land.model and (land.model.has_curl or land.model.periodic):
        return None
    if any(state.kind == "cycle" for state in land.states):
        return "No finite Q exists, because on a limit cycle grad phi is zero and the drift is not."
    solved = [barrier for barrier in land.barriers if barrier.status != UNCONVERGED]
    lowest, errors = min((b.action for b in solved), default=0), sum(b.error for b in solved)
    if len(solved) == len(land.barriers) and land.cycle_residual > max(_OPEN_LOOP * lowest, 3 * errors):
        return (
            "No smooth phi exists, and so no Q: the barriers round a loop of states fail to sum to zero, by "
            f"{land.cycle_residual:.3g}, so a current flows round it."
        )
    return None
