"""Plotly figures of results. Each carries its caption in `figure.layout.meta["caption"]`.

A figure that does not apply raises `InputError` with the reason. The examples here and in `tables` use these results:

>>> from torchscape.report import figures, tables
>>> model = ts.load("toggle")
>>> land = ts.landscape(model, eps=0.3)
>>> check = ts.validate(land, interpretation="ito", eps=0.3, effort=0.1)
>>> measured = ts.measure(land, interpretation="ito", error=0.3)
>>> sweep = ts.sweep(model, {"a": [3, 5], "b": [4, 5]}, workers=0)
>>> ensemble = ts.sweep(model, random=16, ranges={"a": (2, 6), "b": (2, 6)}, workers=0)
>>> scan = ts.scan(model, ["a"])
>>> screen = ts.screen(model, "u high", pairs=0, confirm=0)
>>> steering = ts.steer(land, to="u high", using=["a"], alternatives=1)
>>> fates = ts.fates(model, "u high", 8, 0.1, doses={"a": [0, 2, 4]}, durations=[2, 4])
"""

from torchscape.report.figures.checks import validation_comparisons, validation_densities
from torchscape.report.figures.density import marginal_density
from torchscape.report.figures.fates import fate_map, fate_paths, fate_shares, landscape_in_time
from torchscape.report.figures.flux import steady_flux
from torchscape.report.figures.maps import knockdowns, occupancy_map, phase_diagram
from torchscape.report.figures.measurement import arrhenius
from torchscape.report.figures.network import disconnectivity_tree, state_graph
from torchscape.report.figures.noise import noise_slider, occupancy
from torchscape.report.figures.parameters import sensitivities
from torchscape.report.figures.paths import competing_routes, path_profiles, switching_order
from torchscape.report.figures.phenotypes import (
    phenotype_barriers,
    phenotype_combinations,
    phenotype_parameters,
    phenotype_profiles,
)
from torchscape.report.figures.scan import scan_ranges
from torchscape.report.figures.states import cycles, state_heatmap
from torchscape.report.figures.steer import before_and_after
from torchscape.report.figures.sweep import (
    bifurcation_diagram,
    racipe_ensemble,
    sweep_barriers,
    sweep_escape_times,
    sweep_occupancy,
)
from torchscape.report.figures.terrain import contours, surface

__all__ = [
    "arrhenius",
    "before_and_after",
    "bifurcation_diagram",
    "competing_routes",
    "contours",
    "cycles",
    "disconnectivity_tree",
    "fate_map",
    "fate_paths",
    "fate_shares",
    "knockdowns",
    "landscape_in_time",
    "marginal_density",
    "noise_slider",
    "occupancy",
    "occupancy_map",
    "path_profiles",
    "phase_diagram",
    "phenotype_barriers",
    "phenotype_combinations",
    "phenotype_parameters",
    "phenotype_profiles",
    "racipe_ensemble",
    "scan_ranges",
    "sensitivities",
    "state_graph",
    "state_heatmap",
    "steady_flux",
    "surface",
    "sweep_barriers",
    "sweep_escape_times",
    "sweep_occupancy",
    "switching_order",
    "validation_comparisons",
    "validation_densities",
]
