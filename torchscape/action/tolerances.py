"""The thresholds on which the solver's verdicts rest. Each is a share of the action unless it says otherwise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    # Left to the optimiser on the first mesh, whose own error is seldom less.
    first_slack: float = 3e-4
    # Of the effort. The mesh's Newton matrix has the effort's size, so it cannot place a minimum more finely.
    rounding: float = 1e-14
    # Of the effort. An action of zero has no relative error, so one that may be zero is held to this instead.
    negligible: float = 1e-6
    # Of the tolerance. A tail with more error is drawn out, since no finer mesh removes it.
    short_tail: float = 0.1
    # Of the tolerance. It is drawn out to this error, so that once is enough.
    long_tail: float = 0.01
    # A polyline this far above the best may still hold the lowest route, since polylines overrate bends.
    contends: float = 0.03
    # Polylines whose two rules differ by more than the first are halved. Those that were contend within the second.
    sharp: float = 0.003
    contends_sharp: float = 0.005
    # A route that differs from a cheaper one only in its timing must promise to fall this far below it.
    variant: float = 0.001
    # Polylines resolve a route if the exact solve moves it by no more. Otherwise their ranking proves little.
    confirmed: float = 0.05
    # A polyline beats a converged path only by more than this, which covers the error of its own quadrature.
    beats: float = 0.003
    # A descent that raises the error of its mesh beyond this has cheated the quadrature, and is done again.
    slid: float = 0.02
    # Of their extent. Paths closer than the first are merged, and those further than the second count as two routes.
    same_route: float = 0.02
    other_route: float = 0.1
    # Relaxation times of the fastest variable in a path's duration. The mesh's Newton matrix has their square for its
    # condition number, so towards 1e8 it loses the soft directions, and a path that has stalled seems to have settled.
    # Beyond the first a ray takes over. Beyond the second, a path that no ray can follow is unconverged.
    stiff: float = 1e6
    too_stiff: float = 2e7
    # Effort over action. Beyond it a polynomial needs far more elements to follow the flow than a ray does.
    weak: float = 1e4
    # A ray with a larger local error may be riding on that error, and says nothing about the other paths.
    resolved: float = 0.05
    # Of the best polyline's action. An unsettled ray that rises beyond it is diverging, at ever more cost.
    diverged: float = 1.5


TOLERANCES = Tolerances()
