"""Exact answers for linear SDEs, from one dense Gaussian in NumPy. Nothing here uses the library."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal


@dataclass(frozen=True)
class LinearSDE:
    """``dx = matrix x dt + diffusion dW`` from ``N(0, I)`` at time zero, with a stable ``matrix``.

    Observations are ``emission x`` plus independent noise of variance ``noise``. NaN marks a missing one.
    """

    matrix: np.ndarray
    diffusion: np.ndarray
    emission: np.ndarray
    noise: float

    def _flow(self, durations):
        rates, modes = np.linalg.eig(self.matrix)
        if np.linalg.cond(modes) < 100:  # far quicker for many durations
            return ((modes * np.exp(durations[..., None, None] * rates)) @ np.linalg.inv(modes)).real
        distinct, index = np.unique(durations, return_inverse=True)
        return expm(distinct[:, None, None] * self.matrix)[index.reshape(durations.shape)]

    def _variance(self, times):
        stationary = solve_continuous_lyapunov(self.matrix, -self.diffusion @ self.diffusion.T)
        flow = self._flow(times)
        return stationary + flow @ (np.eye(len(self.matrix)) - stationary) @ flow.swapaxes(-2, -1)

    def _with_values(self, query, times):
        """The covariance of the states at ``query`` with all noiseless values, ``len(query) x D x NP``."""
        lag = query[:, None] - times
        flow, early = self._flow(np.abs(lag)), self._variance(np.minimum(query[:, None], times))
        states = np.where(lag[..., None, None] >= 0, flow @ early, early @ flow.swapaxes(-2, -1))
        return (states @ self.emission.T).swapaxes(1, 2).reshape(len(query), len(self.matrix), -1)

    def _observed(self, times, values):
        values = np.ravel(values)
        seen = ~np.isnan(values)
        covariance = (self.emission @ self._with_values(times, times)).reshape(len(values), -1)
        return seen, values[seen], covariance[np.ix_(seen, seen)] + self.noise * np.eye(seen.sum())

    def log_evidence(self, times, values):
        _, values, covariance = self._observed(times, values)
        return multivariate_normal(cov=covariance).logpdf(values)

    def posterior(self, times, values, query):
        """Means (``n x D``) and covariances (``n x D x D``) of the states at any ``query`` times."""
        seen, values, covariance = self._observed(times, values)
        cross = self._with_values(query, times)[..., seen]
        gain = cross @ np.linalg.inv(covariance)
        return gain @ values, self._variance(query) - gain @ cross.swapaxes(-2, -1)


# A damped oscillator whose position is observed seven times.
OSCILLATOR = LinearSDE(np.array([[0.0, 1.0], [-4.0, -0.5]]), np.diag([0.2, 0.6]), np.eye(1, 2), 0.1**2)
TIMES = np.array([0.0, 0.3, 0.5, 1.4, 1.5, 2.6, 3.0])
VALUES = np.array([1.0, 0.7, 0.4, -0.8, -0.6, 0.5, 0.6])
