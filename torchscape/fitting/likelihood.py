"""The multinomial likelihood of the counts, with Gaussian readings, as a sum of squares."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import log_softmax, xlogy

DAMPING = (
    0.1  # a step of one unit costs this squared, so that nothing drifts along a direction that the data leave free
)


@dataclass(frozen=True)
class Likelihood:
    """A prediction `y` holds the logarithms of the shares (S, K), which need not sum to 1, and then G other values."""

    counts: np.ndarray  # (S, K)
    values: np.ndarray  # (G,)
    errors: np.ndarray

    def log_shares(self, y: np.ndarray) -> np.ndarray:
        return log_softmax(y[: self.counts.size].reshape(self.counts.shape), axis=1).clip(-1e4)

    def expected(self, y: np.ndarray) -> np.ndarray:
        return np.exp(self.log_shares(y)) * self.counts.sum(1, keepdims=True)

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """Their squares sum to the deviance."""
        n, totals, logs = self.counts, self.counts.sum(1, keepdims=True), self.log_shares(y)
        gap = np.exp(logs) * totals - n
        counted = np.sign(gap) * np.sqrt(2 * (xlogy(n, n / totals) - n * logs + gap).clip(0))
        return np.concatenate([counted.ravel(), (y[n.size :] - self.values) / self.errors])

    def deviance(self, y: np.ndarray) -> float:
        return float(np.square(self.residuals(y)).sum()) if np.isfinite(y).all() else np.inf

    def whitened(self, y: np.ndarray, changes: np.ndarray, observed: bool = False) -> np.ndarray:
        """Changes (R, P) of y in standard errors; or, if `observed`, as changes of the residuals."""
        size, mean = self.counts.size, self.expected(y)
        own = changes[:size].reshape(*mean.shape, changes.shape[1])
        own = own - (np.exp(self.log_shares(y))[..., None] * own).sum(1, keepdims=True)
        weight = np.sqrt(mean).ravel()
        if observed:
            residuals = self.residuals(y)[:size]
            np.divide((mean - self.counts).ravel(), residuals, out=weight, where=np.abs(residuals) > 1e-4)
        return np.concatenate(
            [weight[:, None] * own.reshape(size, changes.shape[1]), changes[size:] / self.errors[:, None]]
        )


@dataclass(frozen=True)
class Tangent:
    """The prediction at a point with its slopes. Logarithms of shares are nearly linear, so it reaches far."""

    likelihood: Likelihood
    u: np.ndarray
    y: np.ndarray
    slopes: np.ndarray  # (R, P)

    @property
    def deviance(self) -> float:
        return self.likelihood.deviance(self.y)

    @property
    def information(self) -> np.ndarray:
        """Fisher's (P, P)."""
        slopes = self.likelihood.whitened(self.y, self.slopes)
        return slopes.T @ slopes

    def least(
        self, limits: np.ndarray, radius: np.ndarray, held: dict[int, float] | None = None, damping: float = DAMPING
    ) -> tuple[np.ndarray, float]:
        """Where its deviance is least within a radius, with some coordinates held; and that deviance."""
        u, held = self.u.copy(), held or {}
        u[list(held)] = list(held.values())
        free = [k for k in range(len(u)) if k not in held]
        first, slopes, penalty = self.y + self.slopes @ (u - self.u), self.slopes[:, free], damping * np.eye(len(free))
        if free:
            step = least_squares(
                lambda step: np.concatenate([self.likelihood.residuals(first + slopes @ step), damping * step]),
                np.zeros(len(free)),
                lambda step: np.concatenate([self.likelihood.whitened(first + slopes @ step, slopes, True), penalty]),
                (limits[free] - u[free, None] + [-1e-12, 1e-12]).clip(-radius[free, None], radius[free, None]).T,
                method="dogbox" if len(free) == 1 else "trf",
                ftol=1e-6,
                max_nfev=50,
            )
            u[free] += step.x
        return u.clip(*limits.T), self.likelihood.deviance(self.y + self.slopes @ (u - self.u))
