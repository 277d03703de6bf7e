"""The population pharmacokinetic baseline for instant doses: one compartment, with random effects per infant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from datasets import Infant
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp

# The trapezoidal rule for a standard normal. A few concentrations narrow an infant's posterior to a tenth of the
# population's spread, which an even grid resolves and the widely spaced nodes of Gauss-Hermite quadrature do not.
_NODES = np.linspace(-6, 6, 121)
_LOG_WEIGHTS = log_softmax(-0.5 * (_NODES[:, None] ** 2 + _NODES**2))


class OneCompartment(NamedTuple):
    """
    ``c(t) = sum_j dose_j exp(-(t - t_j) CL / V) / V`` over the doses up to ``t``, measured with Gaussian noise.

    Each infant has a clearance ``CL`` and a volume ``V`` of its own, whose logarithms are jointly normal.
    Covariates are not used.

    :param mean: Of ``log CL`` and ``log V``.
    :param covariance: Theirs, ``2 x 2``.
    :param noise: The standard deviation of a measurement, as a fraction of ``c`` if ``proportional``.
    :param proportional: Whether the noise is proportional to the concentration or additive.
    """

    mean: np.ndarray
    covariance: np.ndarray
    noise: float
    proportional: bool

    def log_predictive(self, infant: Infant) -> np.ndarray:
        """The log density of each of the ``n`` concentrations, given the doses and the earlier concentrations."""
        joint = np.cumsum(self._log_densities(infant), axis=0) + _LOG_WEIGHTS
        return np.diff(logsumexp(joint, axis=(1, 2)), prepend=0.0)

    def log_likelihood(self, infants: Sequence[Infant]) -> float:
        """The log density of all the concentrations, with each infant's clearance and volume integrated out."""
        return float(sum(logsumexp(self._log_densities(infant).sum(0) + _LOG_WEIGHTS) for infant in infants))

    def _log_densities(self, infant: Infant) -> np.ndarray:
        """Of each concentration at each node of the grid (``n x nodes x nodes``)."""
        # In terms of log(CL / V) and log V, the exponentials depend on the grid's first axis alone.
        change = np.array([[1.0, -1.0], [0.0, 1.0]])
        centre, root = change @ self.mean, np.linalg.cholesky(change @ self.covariance @ change.T)
        elimination = np.exp(centre[0] + root[0, 0] * _NODES)
        volume = np.exp(centre[1] + root[1, 0] * _NODES[:, None] + root[1, 1] * _NODES)

        elapsed = infant.times[:, None] - infant.dose_times
        given = np.where(elapsed >= 0, infant.doses[:, 0], 0.0)
        amount = np.einsum("nm,nmk->nk", given, np.exp(-elapsed.clip(0)[..., None] * elimination))
        conc = amount[..., None] / volume
        # The floor keeps the density finite at the nodes where the drug is all but gone.
        stddev = self.noise * conc.clip(1e-12) if self.proportional else self.noise
        return -0.5 * ((infant.conc[..., None] - conc) / stddev) ** 2 - np.log(np.sqrt(2 * np.pi) * stddev)


def _fit(infants: Sequence[Infant], proportional: bool) -> OneCompartment:
    conc = np.concatenate([infant.conc for infant in infants])

    def build(free: np.ndarray) -> OneCompartment:
        stddev, correlation = np.exp(free[2:4]), np.tanh(free[4])
        covariance = np.outer(stddev, stddev) * np.array([[1, correlation], [correlation, 1]])
        return OneCompartment(free[:2], covariance, float(np.exp(free[5])), proportional)

    def loss(free: np.ndarray) -> float:
        return -build(free).log_likelihood(infants) / len(conc)

    # The start: the first dose gives a typical concentration, and is cleared over a typical course.
    volume = np.median([infant.doses[0, 0] for infant in infants]) / np.median(conc)
    clearance = volume / np.median([infant.times[-1] - infant.dose_times[0] for infant in infants])
    noise = 0.2 if proportional else 0.2 * conc.mean()
    start = np.array([np.log(clearance), np.log(volume), np.log(0.5), np.log(0.5), 0.0, np.log(noise)])
    return build(minimize(loss, start, method="L-BFGS-B", bounds=[(value - 4, value + 4) for value in start]).x)


def fit_one_compartment(infants: Sequence[Infant]) -> OneCompartment:
    """Maximise the marginal likelihood with additive and with proportional noise, and return the likelier model."""
    fits = [_fit(infants, proportional) for proportional in (False, True)]
    return max(fits, key=lambda model: model.log_likelihood(infants))
