"""Adaptive steps of x' = f(x) in machine code, one trajectory to a SIMD lane, each with its own step.

The two integrators know no model, so they are compiled once. They call the drift and the Jacobian through pointers:
machine code for equations, and Python for torch functions, which then get many blocks of lanes at once.
"""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence

from torchscape.kernels.llvm.builder import INDEX, Array, Function, Value
from torchscape.kernels.llvm.runtime import native_function

# What follows the N coordinates in a trajectory's state. A step of zero asks for a first guess. HELD counts the
# explicit steps that stability has limited; implicit steps keep a rate of growth there.
TIME, STEP, UNTIL, HELD = range(4)
# The work array: this many vectors for each variable, and then the factors of the matrix.
STAGES = 10
_ROUNDER = 1.5 * 2**52  # adding it leaves no digits after the point

# Dormand and Prince's 5(4) pair: the stages, the solution, and the error estimate.
_DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
)
# Hairer and Wanner's L-stable Rosenbrock 4(3) pair, RODAS. For each stage: where f is taken, and what is added to it.
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_RODAS = (
    ((1.544,), (-5.6688,)),
    ((0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (_FIFTH, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160)),
    (
        (*_FIFTH, 1.0),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)
ARGUMENTS = {
    "size": INDEX,
    "blocks": INDEX,  # of lanes in a group. Arrays of vectors are (rows, blocks).
    "first": INDEX,  # the groups to advance
    "last": INDEX,
    "steps": INDEX,  # how many to try
    "recorded": INDEX,  # how many groups write each step to the history
    "paired": INDEX,  # whether lanes 0 and 1, 2 and 3, ... take the same steps
    "states": "ptr",  # (groups, N + 4) vectors
    "history": "ptr",  # (recorded, steps, N + 1) vectors: x and t
    "work": "ptr",
    "tolerance": "ptr",
    "sets": "ptr",  # (groups, 2) integers: the number of the group's parameter set, and the address of its values
    "scales": "ptr",  # (S, N, 6) numbers: origin, weight, floor of the magnitude; lower limit; 1 / longest move; period
    "slab_count": INDEX,
    "slabs": "ptr",  # (slab_count, N, 2) numbers: the centre, and the normal over the thickness. No step spans a slab.
    "drift": "ptr",  # a function of its scratch array, which starts with x; and of 0, or parameters to prepare for
    "drift_scratch": "ptr",
    "drift_slots": "ptr",  # where it leaves each result
    "jacobian": "ptr",
    "jacobian_scratch": "ptr",
    "rows": "ptr",  # (N, 4) integers: the k-th pivot; then the first, diagonal and end entries of variable k's row
    "entries": "ptr",  # (entries of the factors, 2) integers: the column, and the slot of the Jacobian's value
}


@functools.cache
def integrator(implicit: bool) -> Callable[..., None]:
    types = [ctypes.c_int64 if kind == INDEX else ctypes.c_void_p for kind in ARGUMENTS.values()]
    return native_function(_Printer(implicit).code.text(), "advance", types)


class _Block:
    """The arrays of one block of lanes."""

    def __init__(self, given: dict[str, Value], state: Array, block: Value) -> None:
        def own(array: Array) -> Array:
            return array.column(block, given["blocks"])

        size, work = given["size"], own(Array(given["work"]))
        self.block, self.x = block, own(state)
        self.clock = self.x.moved(size)
        *self.k, self.new, self.spare, self.blur = (work.moved(size * row) for row in range(STAGES))
        self.factors = work.moved(size * STAGES)
        self.point, self.slopes = own(Array(given["drift_scratch"])), own(Array(given["jacobian_scratch"]))

    def step(self) -> Value:
        return self.clock[STEP].min(self.clock[UNTIL] - self.clock[TIME])


class _Printer:
    """k[0] holds f(x), and the other k the stages. A step leaves its end in `new`, and its error in `spare`."""

    def __init__(self, implicit: bool) -> None:
        self.code = code = Function("advance", **ARGUMENTS)
        self.given = given = code.arguments
        self.size, self.implicit = given["size"], implicit
        self.rows, self.entries = Array(given["rows"], INDEX), Array(given["entries"], INDEX)
        with code.loop(given["first"], given["last"]) as group:
            self.state = Array(given["states"]).moved(group * (self.size + 4) * given["blocks"])
            own = Array(given["sets"], INDEX).moved(group * 2)
            self.scales = Array(given["scales"], "double").moved(own[0] * self.size * 6)
            for graph in ("drift", "jacobian")[: 1 + implicit]:
                code.call(given[graph], given[f"{graph}_scratch"], own[1])
            self._drift(lambda b, i: b.x[i])
            self._begin()
            going = code.cell(self.size)
            with code.loop(0, given["steps"], going) as step:
                self._rodas() if implicit else self._dormand_prince()
                going[0] = self.size.like(0)
                with self._blocks() as b:
                    self._judge(b)
                    going[0] = going[0] | self._running(b).count()
                    with code.when(group < given["recorded"]):
                        at = (group * given["steps"] + step) * (self.size + 1) * given["blocks"]
                        record = Array(given["history"]).moved(at).column(b.block, given["blocks"])
                        with code.loop(0, self.size + 1) as i:
                            record[i] = b.x[i]

    @contextlib.contextmanager
    def _blocks(self) -> Iterator[_Block]:
        with self.code.loop(0, self.given["blocks"]) as block:
            yield _Block(self.given, self.state, block)

    def _scales(self, i: Value) -> Array:
        return self.scales.moved(i * 6)

    def _magnitude(self, x: Value, i: Value) -> Value:
        scales = self._scales(i)
        return abs(x - scales[0]) * scales[1] + scales[2]

    def _running(self, b: _Block) -> Value:
        t = b.clock[TIME]
        return (t < b.clock[UNTIL]) & (b.clock[STEP] > 1e-15 * t + 1e-100)

    def _drift(self, point: Callable[[_Block, Value], Value]) -> None:
        with self._blocks() as b, self.code.loop(0, self.size) as i:
            b.point[i] = point(b, i).max(self._scales(i)[3])
        self.code.call(self.given["drift"], self.given["drift_scratch"], self.size.like(0))

    def _result(self, b: _Block, i: Value) -> Value:
        return b.point[Array(self.given["drift_slots"], INDEX)[i]]

    def _shared(self, value: Value) -> Value:
        """The larger of each pair's values, where lanes are paired."""
        return (self.given["paired"] > 0).select(value.max(value.shuffled(lambda lane: lane ^ 1)), value)

    def _begin(self) -> None:
        with self._blocks() as b:
            rate = self.code.cell(1e-90)
            with self.code.loop(0, self.size) as i:
                b.k[0][i] = slope = self._result(b, i)
                rate[0] = rate[0].max(abs(slope) / self._magnitude(b.x[i], i))
            b.clock[STEP] = (b.clock[STEP] > 0).select(b.clock[STEP], 1e-2 / self._shared(rate[0]))

    def _sum(self, weights: Sequence[float], arrays: Sequence[Array], i: Value) -> Value:
        terms = [weight * array[i] for weight, array in zip(weights, arrays, strict=False) if weight]
        return sum(terms[1:], terms[0])

    def _dormand_prince(self) -> None:
        *stages, estimate = _DORMAND_PRINCE

        def point(b: _Block, i: Value) -> Value:
            if known > 1:
                b.k[known - 1][i] = self._result(b, i)
            value = b.x[i] + b.step() * self._sum(weights, b.k, i)
            if known >= 5:
                (b.new if known == 6 else b.spare)[i] = value
            return value

        for known, weights in enumerate(stages, 1):  # noqa: B007
            self._staged(point)
        with self._blocks() as b:
            h, apart, change = b.step(), self.code.cell(0), self.code.cell(0)
            with self.code.loop(0, self.size) as i:
                b.k[6][i] = self._result(b, i)
                # The last two stages are at one time, so they measure the fastest rate.
                unit = 1 / self._magnitude(b.new[i], i)
                dx, df = (b.new[i] - b.spare[i]) * unit, (b.k[6][i] - b.k[5][i]) * unit * h
                apart[0], change[0] = apart[0] + dx * dx, change[0] + df * df
                b.spare[i] = h * self._sum(estimate, b.k, i)
            b.clock[HELD] = b.clock[HELD] + ((change[0] > 4 * apart[0]) & self._running(b)).select(1, 0)

    def _staged(self, point: Callable[[_Block, Value], Value]) -> None:
        """Take the drift at points that depend on its last results, which may share slots with its inputs."""
        with self._blocks() as b, self.code.loop(0, self.size) as i:
            b.k[6][i] = point(b, i)
        self._drift(lambda b, i: b.k[6][i])

    def _rodas(self) -> None:
        code = self.code
        with self._blocks() as b, code.loop(0, self.size) as i:
            b.slopes[i], b.k[1][i] = b.x[i].max(self._scales(i)[3]), b.k[0][i]
        code.call(self.given["jacobian"], self.given["jacobian_scratch"], self.size.like(0))
        with self._blocks() as b:
            self._factor(b, 4 / b.step())
            self._solve(b, b.k[1])
            self._solve(b, b.blur)
        for stage, (shift, memory) in enumerate(_RODAS, 2):
            with self._blocks() as b, code.loop(0, self.size) as i:
                b.new[i] = b.x[i] + self._sum(shift, b.k[1:], i)
            self._drift(lambda b, i: b.new[i])
            with self._blocks() as b:
                rate = 1 / b.step()
                with code.loop(0, self.size) as i:
                    b.k[stage][i] = self._result(b, i) + rate * self._sum(memory, b.k[1:], i)
                self._solve(b, b.k[stage])
        with self._blocks() as b, code.loop(0, self.size) as i:
            # No step is short enough to beat the rounding of the drift, as in a total minus its parts.
            b.spare[i] = (abs(b.k[6][i]) - (10 * abs(b.blur[i])).min(self._scales(i)[2])).max(0)
            b.new[i] = b.new[i] + b.k[6][i]
        self._drift(lambda b, i: b.new[i])

    def _row(self, variable: Value) -> tuple[Value, Value, Value]:
        row = self.rows.moved(variable * 4)
        return row[1], row[2], row[3]

    def _factor(self, b: _Block, shift: Value) -> None:
        """Sparse LU of shift - J, row by row. It needs no pivoting: a bad pivot fails the step, which then shrinks."""
        loop, entries, factors, dense = self.code.loop, self.entries, b.factors, b.spare
        unrest, growth = self.code.cell(0), self.code.cell(0)
        with loop(0, self.size) as k:
            variable, terms = self.rows[k * 4], self.code.cell(0)
            first, diagonal, end = self._row(variable)
            with loop(first, end) as at:
                column, slope = entries[at * 2], b.slopes[entries[at * 2 + 1]]
                dense[column] = entry = (abs(slope) < 1e300).select(-1 * slope, 0)
                terms[0] = terms[0] + abs(entry) * (abs(b.x[column]) + 1e-12 * self._scales(column)[2])
            b.blur[variable] = rounding = 4e-15 * terms[0]
            unrest[0] = unrest[0].max(abs(b.k[0][variable]) - rounding)
            x, scales = b.x[variable], self._scales(variable)
            trace = (scales[3] > -1) & (x > 1e-300) & (x < 100 * scales[2])
            growth[0] = growth[0].max(trace.select(-1 * dense[variable], 0))
            dense[variable] = dense[variable] + shift
            with loop(first, diagonal) as at:
                _, pivot, stop = self._row(entries[at * 2])
                factors[at] = multiple = dense[entries[at * 2]] * factors[pivot]
                with loop(pivot + 1, stop) as other:
                    column = entries[other * 2]
                    dense[column] = dense[column] - multiple * factors[other]
            factors[diagonal] = 1 / dense[variable]
            with loop(diagonal + 1, end) as at:
                factors[at] = dense[entries[at * 2]]
        b.clock[HELD] = growth[0]
        # A drift that is all rounding means rest. Ever longer steps would follow that along a line of fixed points.
        b.clock[UNTIL] = ((unrest[0] + growth[0] > 0) | (b.clock[TIME] < 1e-300)).select(b.clock[UNTIL], b.clock[TIME])

    def _solve(self, b: _Block, vector: Array) -> None:
        for forward in (True, False):
            with self.code.loop(0, self.size) as k:
                variable = self.rows[(k if forward else self.size - 1 - k) * 4]
                first, diagonal, end = self._row(variable)
                rest = self.code.cell(vector[variable])
                with self.code.loop(first if forward else diagonal + 1, diagonal if forward else end) as at:
                    rest[0] = rest[0] - b.factors[at] * vector[self.entries[at * 2]]
                vector[variable] = rest[0] if forward else rest[0] * b.factors[diagonal]

    def _through_slabs(self, b: _Block) -> Value:
        """The step as a share of the longest that stops inside the slab ahead."""
        code, share = self.code, self.code.cell(0)
        with code.loop(0, self.given["slab_count"]) as slab:
            side, move = code.cell(0), code.cell(0)
            with code.loop(0, self.size) as i:
                plane = Array(self.given["slabs"], "double").moved((slab * self.size + i) * 2)
                offset, period = b.x[i] - plane[0], self._scales(i)[5]
                turns = offset / period.max(1e-300) + _ROUNDER - _ROUNDER
                side[0] = side[0] + (period > 0).select(offset - turns * period, offset) * plane[1]
                move[0] = move[0] + (b.new[i] - b.x[i]) * plane[1]
            share[0] = share[0].max((side[0] * move[0] < 0).select(abs(move[0]) / (abs(side[0]) + 0.25), 0))
        return share[0]

    def _judge(self, b: _Block) -> None:
        """Accept or reject the step in each lane, and choose the next."""
        code, tolerance = self.code, Array(self.given["tolerance"], "double")[0]
        error, moved, turned, total = (code.cell(0) for _ in range(4))
        with code.loop(0, self.size) as i:
            unit, move = 1 / self._magnitude(b.new[i], i), abs(b.new[i] - b.x[i])
            error[0], moved[0] = error[0].max(abs(b.spare[i]) * unit), moved[0].max(move * unit)
            turned[0] = turned[0].max(move * self._scales(i)[4])
            total[0] = total[0] + b.spare[i] + self._result(b, i) + move
        # The error must be small beside the move too, or a long implicit step could settle on an unstable point.
        allowed = (0.01 * moved[0]).max(1e-11).min(tolerance)
        if self.implicit:  # Nor may a step outrun the growth of a trace, which is too small for the error to see.
            turned[0] = turned[0].max(0.5 * b.step() * b.clock[HELD])
        turned[0] = turned[0].max(self._through_slabs(b))
        square = turned[0] * turned[0]
        ratio = self._shared((abs(total[0]) < 1e300).select((error[0] / allowed).max(square * square), 1e9))
        running, h = self._running(b), b.step()
        accepted = running & (ratio < 1)
        with code.loop(0, self.size) as i:
            x, lower = b.new[i], self._scales(i)[3]
            # Undo an overshoot, but not to exactly zero, which would be a face that the flow cannot leave.
            overshot = (x + tolerance * self._magnitude(x, i) > lower) | (self._result(b, i) > -1e-300)
            x = ((x < lower) & overshot).select(abs(x).min(0.1 * abs(b.x[i])), x)
            b.x[i], b.k[0][i] = accepted.select(x, b.x[i]), accepted.select(self._result(b, i), b.k[0][i])
        later = (h < b.clock[UNTIL] - b.clock[TIME]).select(b.clock[TIME] + h, b.clock[UNTIL])
        b.clock[TIME] = accepted.select(later, b.clock[TIME])
        root = ratio.sqrt().sqrt()
        root = root if self.implicit else root.sqrt() * root.sqrt().sqrt()  # near enough to the fifth root
        b.clock[STEP] = running.select(h * (0.85 / root).max(0.1).min(6), b.clock[STEP])
