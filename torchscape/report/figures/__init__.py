"""Plotly figures of landscapes, validations and sweeps. Each carries its caption in `figure.layout.meta["caption"]`."""

from torchscape.report.figures.checks import validation_comparisons, validation_densities
from torchscape.report.figures.maps import knockdowns, occupancy_map, phase_diagram
from torchscape.report.figures.network import disconnectivity_tree, state_graph
from torchscape.report.figures.noise import noise_slider, occupancy
from torchscape.report.figures.parameters import sensitivities
from torchscape.report.figures.paths import path_profiles, switching_order
from torchscape.report.figures.states import cycles, state_heatmap
from torchscape.report.figures.sweep import bifurcation_diagram, sweep_barriers, sweep_occupancy
from torchscape.report.figures.terrain import contours, surface

__all__ = [
    "bifurcation_diagram",
    "contours",
    "cycles",
    "disconnectivity_tree",
    "knockdowns",
    "noise_slider",
    "occupancy",
    "occupancy_map",
    "path_profiles",
    "phase_diagram",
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
