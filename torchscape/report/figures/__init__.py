"""Plotly figures of landscapes, validations and sweeps. Each carries its caption in `figure.layout.meta["caption"]`."""

from torchscape.report.figures.checks import validation_comparisons, validation_densities
from torchscape.report.figures.maps import knockdowns, occupancy_map, phase_diagram
from torchscape.report.figures.measurement import arrhenius
from torchscape.report.figures.network import disconnectivity_tree, state_graph
from torchscape.report.figures.noise import noise_slider, occupancy
from torchscape.report.figures.parameters import sensitivities
from torchscape.report.figures.paths import competing_routes, path_profiles, switching_order
from torchscape.report.figures.scan import scan_ranges
from torchscape.report.figures.states import cycles, state_heatmap
from torchscape.report.figures.steer import before_and_after
from torchscape.report.figures.sweep import bifurcation_diagram, racipe_ensemble, sweep_barriers, sweep_occupancy
from torchscape.report.figures.terrain import contours, marginal_density, surface

__all__ = [
    "arrhenius",
    "before_and_after",
    "bifurcation_diagram",
    "competing_routes",
    "contours",
    "cycles",
    "disconnectivity_tree",
    "knockdowns",
    "marginal_density",
    "noise_slider",
    "occupancy",
    "occupancy_map",
    "path_profiles",
    "phase_diagram",
    "racipe_ensemble",
    "scan_ranges",
    "sensitivities",
    "state_graph",
    "state_heatmap",
    "surface",
    "sweep_barriers",
    "sweep_occupancy",
    "switching_order",
    "validation_comparisons",
    "validation_densities",
]
