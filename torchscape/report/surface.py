"""The map as it is drawn: smoothed, with its contours, and as a surface in three dimensions."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from torchscape.potential.projection.known_paths import heights
from torchscape.report.contour_levels import Levels
from torchscape.report.plane import Plane
from torchscape.report.potential_map import PotentialMap
from torchscape.report.style import round_up

ASPECT = np.array([1.5, 1.3, 0.5])  # of the scene
_HIDDEN = 0.03  # of the ceiling


@dataclass(frozen=True)
class Surface:
    across: np.ndarray
    upward: np.ndarray
    value: np.ndarray
    levels: Levels
    heights: dict[str, float]  # the true potential of each state and gate

    @classmethod
    def of(cls, plane: Plane, grid: PotentialMap, pixels: int | None = None) -> "Surface":
        smooth = grid.smoothed(pixels)
        return cls(*smooth, Levels.of(plane, *smooth, grid.ceiling(plane.land)), heights(plane.land))

    @property
    def top(self) -> float:
        return self.levels.top

    @property
    def ticks(self) -> np.ndarray:
        return np.arange(0, 1.001 * self.top, round_up(self.top / 3))

    def mesh(self, step: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The surface up to `top`, with NaN beyond. The points next to the rim are moved on to it, to smooth it."""
        points = np.stack([*np.meshgrid(self.across, self.upward, indexing="ij"), self.value])[:, ::step, ::step]
        above = ~(points[2] <= self.top)
        distance, nearest = distance_transform_edt(above, return_indices=True)
        inner = points[:, *nearest]
        share = (self.top - inner[2]) / np.where(above, points[2] - inner[2], 1)
        x, y, z = np.where(above & np.isfinite(share), inner + share * (points - inner), points)
        return x, y, np.where(distance < 3, z, np.nan)

    def under(self, u: np.ndarray) -> np.ndarray:
        """The potential of the surface at places (K, 2)."""
        return RegularGridInterpolator((self.across, self.upward), self.value, bounds_error=False)(u).clip(0, self.top)

    def viewpoint(self, plane: Plane, places: np.ndarray) -> np.ndarray:
        """The direction of the eye from which the walls hide few of these places (K, 2), and that is near the usual."""
        low, high = plane.even(np.array([self.across[[0, -1]], self.upward[[0, -1]]]).T)
        start = np.column_stack([(plane.even(places) - low) / (high - low), self.under(places) / self.top + _HIDDEN])
        ticks = [np.log10(own) if log else own for own, log in zip((self.across, self.upward), plane.logs, strict=True)]
        shares = [(own - own[0]) / (own[-1] - own[0]) for own in ticks]
        ground = RegularGridInterpolator(shares, self.value / self.top, bounds_error=False)
        costs = {}
        for turn, rise in itertools.product((-100, -75, -55, -35, -125, -145), (45, 55, 65, 75)):
            azimuth, elevation = np.radians([turn, rise])
            eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
            rays = start + np.linspace(0, 1, 60)[:, None, None] * eye / ASPECT * ASPECT[2] / eye[2]
            heights = ground(rays[..., :2])
            hidden = ((rays[..., 2] < heights) & (heights <= 1)).any(0).sum() / max(1, len(places))
            costs[*eye] = hidden + abs(turn + 100) / 600 + (rise - 45) / 120
        return np.array(min(costs, key=costs.__getitem__))

    def hides(self, name: str, u: np.ndarray) -> bool:
        """Whether something lower lies behind the state or gate that is at this place."""
        return bool(self.heights.get(name, -np.inf) - self.under(u[None])[0] > _HIDDEN * self.top)
