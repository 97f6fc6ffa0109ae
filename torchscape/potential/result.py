"""The landscape: states, barriers, and what follows from them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.results import SolverOptions
from torchscape.common.arguments import takes
from torchscape.common.display import Row, ShownAsTable, record_row, with_species
from torchscape.errors import InputError
from torchscape.model.figure_options import FigureOptions, checked_options
from torchscape.model.request import as_choice
from torchscape.potential import gradients
from torchscape.potential.anywhere import PotentialField, potential_field
from torchscape.potential.data import LandscapeData
from torchscape.potential.labels import Labels, overruled
from torchscape.potential.markers import Profiles, descriptions, with_markers
from torchscape.potential.projection.solve import Axes, project_points
from torchscape.potential.rates.formulas import log_ratio, occupancy, rate_matrix
from torchscape.potential.sensitivity import Sensitivities, sensitivities
from torchscape.potential.wording import ways_out
from torchscape.readers.markers import GivenMarkers, read_markers


class Landscape(LandscapeData, ShownAsTable):
    """What `landscape` returns. `potential`, `projection` and `sensitivities` need the model; the rest does not."""

    def table(self, of: Literal["states", "barriers", "fixed_points"] = "states") -> list[Row]:
        """A row for each state, barrier or fixed point. `pandas.DataFrame` takes the list.

        A state's row has what sets it apart, its lowest barrier with the state that this leads `to`, and its levels.

        >>> row = ts.landscape(ts.load("toggle")).table()[0]
        >>> row["label"], row["description"], row["to"], round(row["barrier"], 3)
        ('v high', 'u low, v high', 'u high', 0.464)
        """
        labels: dict[str | None, str] = {state.id: state.label for state in self.states}
        if (kind := as_choice(of, ("states", "barriers", "fixed_points"), "table")) == "fixed_points":
            return self.skeleton.points.table(self.variables) if self.skeleton else []
        if kind == "barriers":
            return [
                record_row(b) | {"from": labels[b.source], "to": labels.get(b.target), "blocked": b.blocked}
                for b in self.barriers
            ]
        said, ways, rows = descriptions(self), ways_out(self), []
        for state in self.states:
            way = ways[state.id][0] if state.id in ways else None
            row: Row = {"id": state.id, "label": state.label, "description": said[state.id], "kind": state.kind}
            row |= {"potential": state.potential, "to": way and labels.get(way.target), "barrier": way and way.action}
            row |= {"status": way and str(way.status)}
            rows.append(row if state.x is None else with_species(row, self.species, self.expand(state.x).tolist()))
        return rows

    def named(self, markers: GivenMarkers) -> Landscape:
        """A copy whose states are named by their marker genes. A note tells of each name that fits none.

        Args:
            markers: The path of a table, a DataFrame, or a dictionary of names, each with levels: high, mid or low.

        >>> land = ts.landscape(ts.load("toggle")).named({"neuron": {"u": "high"}, "glia": "u- v+"})
        >>> [state.label for state in land.states]
        ['glia', 'neuron']
        """
        if self.skeleton is None:
            raise InputError("A barrier table has no variables to be markers. Name its states in the table itself.")
        checked, land = read_markers(markers, self.species), self._copied()
        land.model, vars(land)["_markers"] = self.model and with_markers(self.model, checked), checked
        found = Profiles.of(land).names([s.id for s in self.states], checked) if self.states else ({}, [])
        names, notes = overruled(Labels({state.id: state.label for state in self.states}, []), *found)
        land.states = [replace(state, label=names.get(state.id, state.id)) for state in self.states]
        land.notes = list(dict.fromkeys([*notes, *self.notes]))
        return land

    @takes(FigureOptions)
    def styled(self, axes: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> Landscape:
        """A copy whose figures take these options by default. `axes` names the variables to draw over.

        >>> ts.landscape(ts.load("toggle")).styled(cutoff=1, width="single").figure_options
        {'cutoff': 1.0, 'width': 89.0}
        """
        land, before, given = self._copied(), self.figure_options, checked_options({"axes": axes, **options})
        if given.get("axes", before.get("axes")) != before.get("axes", given.get("axes")):
            before = {name: value for name, value in before.items() if name[1:] not in ("range", "scale")}
        vars(land)["_figure"] = before | given
        return land

    @property
    def figure_options(self) -> dict[str, Any]:
        """Those that `styled` or the model file's `[figure]` table set."""
        return vars(self).get("_figure", self.model.defaults.get("figure", {}) if self.model else {})

    def _copied(self) -> Landscape:
        vars(self).setdefault("_kept", {})  # so that the copy shares what figures have computed
        vars(self).setdefault("_measured", [])
        return copy.copy(self)

    def save(self, folder: str | Path) -> Path:
        """Write a self-contained result folder that `torchscape.open` reads back, and return its path.

        >>> ts.landscape(ts.load("toggle")).save("switch").name
        'switch'
        """
        from torchscape.storage.folder import save_folder  # late, since storage imports this class

        return save_folder(self, folder)

    @property
    def positions(self) -> Tensor:
        """(A, N) of the states.

        Like `actions`, `potentials` and `log_rates`, it carries gradients in a module's weights, and in the parameters
        that were given as tensors. That of a cycle, and of what rests on an unconverged barrier, is NaN.

        >>> import torch
        >>> a = torch.tensor(1.0, requires_grad=True)
        >>> model = ts.Model.from_ode(lambda t, x, a: a * x - x**3, [(-2, 2)], args=(1.0,))
        >>> ts.landscape(model.with_parameters({"a": a})).positions[1, 0].backward()
        >>> round(float(a.grad), 3)
        0.5
        """
        return gradients.positions(self)

    @property
    def actions(self) -> Tensor:
        """(B,) of the barriers. With gradients, it warns where two routes tie or a fold is near."""
        return gradients.actions(self)

    @property
    def potentials(self) -> Tensor:
        """(A,) of the states; NaN outside group 0."""
        return gradients.potentials(self)

    def log_rates(self, eps: ArrayLike | None = None) -> Tensor:
        """(E, A, A) the logarithms of the A-type `rates`, however small. They carry gradients in eps too.

        >>> round(float(ts.landscape(ts.Model(lambda x: x - x**3, [(-2, 2)])).log_rates([1e-4])[0, 0, 1]))
        -2501
        """
        return gradients.log_rates(self, eps)

    def ratio(self, eps: ArrayLike | None = None) -> Tensor:
        """(E, A) peak densities relative to the lowest state, at the given noise strengths or the landscape's own.

        >>> ts.landscape(ts.load("toggle")).ratio([0.1]).tolist()
        [[1.0, 1.0]]
        """
        return log_ratio(self, eps).exp()

    def occupancy(self, eps: ArrayLike | None = None) -> Tensor:
        """(E, A) basin masses by the A-type formula for small noise. NaN if the states are not all connected.

        It is given whether or not it holds, and whether or not the model has an A-type process. `answers` checks both.

        >>> ts.landscape(ts.load("toggle")).occupancy([0.05]).round(decimals=3).tolist()
        [[0.5, 0.5]]
        """
        return occupancy(self, eps)

    def rates(self, eps: ArrayLike | None = None, interpretation: Literal["a-type", "ito"] = "a-type") -> Tensor:
        """(E, A, A) rates from state i to state j by the small-noise formula. NaN where a prefactor is not defined.

        Like `occupancy`, it is given whether or not it holds.

        >>> land = ts.landscape(ts.Model(lambda x: x - x**3, [(-2, 2)]))
        >>> round(float(land.rates([0.05], "ito")[0, 0, 1]), 4)
        0.0015
        """
        return rate_matrix(self, eps, interpretation)

    @takes(SolverOptions)
    def potential(self, x: ArrayLike, *, time_limit: float | None = None, **options: Unpack[SolverOptions]) -> Tensor:
        """phi at points (M, N), as (M,). It is NaN, with a warning, where no path converged.

        Options that are left out are those that the landscape was solved with.

        >>> ts.landscape(ts.Model(lambda x: -x, [(-3, 3)])).potential([[1], [2]]).round(decimals=3).tolist()
        [0.5, 2.0]
        """
        found = self.potential_field(x, time_limit=time_limit, **options)
        if missing := int((~found.converged).sum()):
            warnings.warn(
                f"The potential is NaN at {missing} of {len(found.value)} points, where no path converged. "
                "potential_field(x) gives the best values reached, with their errors.",
                RuntimeWarning,
                stacklevel=2,
            )
        return torch.where(found.converged, found.value, torch.nan)

    @takes(SolverOptions)
    def potential_field(
        self, x: ArrayLike, *, time_limit: float | None = None, **options: Unpack[SolverOptions]
    ) -> PotentialField:
        """What `potential` finds at points (M, N), with its error, its gradient and the attractor that it comes from.

        >>> ts.landscape(ts.Model(lambda x: -x, [(-3, 3)])).potential_field([[2]]).gradient.round(decimals=2).tolist()
        [[2.0]]
        """
        return potential_field(self, x, options, time_limit)

    def projection(
        self, axes: Axes, at: ArrayLike, *, tolerance: float = 1e-2, time_limit: float | None = None
    ) -> Tensor:
        """The lowest phi over the hidden variables, which -eps ln(marginal density) tends to at weak noise.

        Args:
            axes: The names of two variables, or a (2, N) matrix whose rows weigh them. One axis will also do.
            at: (M, 2) values of those.
            tolerance: The relative error that a value may have. Where it has more, it is NaN, with a warning.

        >>> land = ts.landscape(ts.Model(lambda x: -x, [(-3, 3)] * 2))
        >>> land.projection(["x1"], [[1], [2]]).round(decimals=2).tolist()
        [0.5, 2.0]
        """
        return project_points(self, axes, at, tolerance, time_limit)

    def sensitivities(self) -> Sensitivities:
        """The derivative of every barrier and potential by every parameter.

        >>> ts.landscape(ts.load("toggle")).sensitivities().barriers.shape
        torch.Size([2, 2])
        """
        return sensitivities(self)

    def __repr__(self) -> str:
        counts = f"{len(self.states)} states, {len(self.barriers)} barriers"
        return f"Landscape({self.name!r}, {counts}{'' if self.complete else ', incomplete'})"

    def expand(self, x: Tensor) -> Tensor:
        """The value of each of `species` at points (..., N)."""
        return self.model.expand(x) if self.model else x
