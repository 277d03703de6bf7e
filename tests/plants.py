"""Linear plants with inputs: exact answers in NumPy, and the same plants as models."""

from dataclasses import dataclass, field
from itertools import pairwise

import gpytorch
import numpy as np
import torch
from exact_models import FitArguments, bound
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal
from torch.distributions import MultivariateNormal

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal, TimeSeries
from gpytorch_sde.drift import AffineMean


@dataclass
class Schedule:
    """Held controls, which have their first value at all earlier times, and impulses."""

    control_times: np.ndarray = field(default_factory=lambda: np.zeros(1))
    controls: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    impulse_times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    impulses: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def record(self, times, values, **options):
        if self.controls.size:
            options |= {"controls": self.controls, "control_times": self.control_times}
        if self.impulses.size:
            options |= {"impulses": self.impulses, "impulse_times": self.impulse_times}
        return TimeSeries(times, values, **options)


class Plant:
    """``dx = (A x + B u(t - delay)) dt + G dW`` from ``N(0, I)`` at time zero.

    The values are ``C x + F u(t)`` plus noise. An impulse moves the state by ``impulse_gain`` times its
    amount, just after any observation at its time.
    """

    def __init__(self, matrix, diffusion, emission, noise, gain=None, impulse_gain=None, feedthrough=None, delay=None):
        self.matrix, self.diffusion, self.emission = (np.array(part, float) for part in (matrix, diffusion, emission))
        self.noise, self.dim = noise, len(self.matrix)
        self.gain = np.zeros((self.dim, 0)) if gain is None else np.array(gain, float)
        self.impulse_gain, self.feedthrough, self.delay = impulse_gain, feedthrough, delay

    def _acting(self, schedule, time):
        delay = np.zeros(self.gain.shape[1]) if self.delay is None else np.array(self.delay)
        index = np.searchsorted(schedule.control_times, time - delay, "right") - 1
        return schedule.controls[index.clip(0), np.arange(len(delay))]

    def offset(self, schedule, time):
        if self.feedthrough is None:
            return np.zeros(len(self.emission))
        return (
            np.array(self.feedthrough)
            @ schedule.controls[max(np.searchsorted(schedule.control_times, time, "right") - 1, 0)]
        )

    def transition(self, schedule, begin, end):
        """The flow, the shift and the noise covariance from one time to a later one."""
        dim, changes = self.dim, np.add.outer(schedule.control_times, self.delay or [0.0]).ravel()
        cuts = np.unique(np.r_[begin, end, changes, schedule.impulse_times].clip(begin, end))
        shift = np.zeros(dim)
        for left, right in pairwise(cuts):
            for amounts in schedule.impulses[schedule.impulse_times == left]:
                shift = shift + np.array(self.impulse_gain) @ amounts
            push = self.gain @ self._acting(schedule, (left + right) / 2)
            step = expm((right - left) * np.block([[self.matrix, push[:, None]], [np.zeros(dim + 1)]]))
            shift = step[:dim] @ np.r_[shift, 1]
        rate = self.diffusion @ self.diffusion.T
        blocks = expm((end - begin) * np.block([[-self.matrix, rate], [0 * rate, self.matrix.T]]))
        flow = blocks[dim:, dim:].T
        return flow, shift, flow @ blocks[:dim, dim:]

    def kalman(self, schedule, times, values):
        """Each row's predicted mean and variance (``N x P``), and its log density (``N``)."""
        mean, covariance, now, results = np.zeros(self.dim), np.eye(self.dim), 0.0, []
        for time, row in zip(times, values, strict=True):
            flow, shift, noise = self.transition(schedule, now, time)
            mean, covariance, now = flow @ mean + shift, flow @ covariance @ flow.T + noise, time
            centre, seen = self.emission @ mean + self.offset(schedule, time), ~np.isnan(row)
            spread, density = self.emission @ covariance @ self.emission.T + self.noise * np.eye(len(row)), 0.0
            if seen.any():
                density = multivariate_normal(centre[seen], spread[np.ix_(seen, seen)]).logpdf(row[seen])
                gain = covariance @ self.emission[seen].T @ np.linalg.inv(spread[np.ix_(seen, seen)])
                mean, covariance = (
                    mean + gain @ (row - centre)[seen],
                    covariance - gain @ self.emission[seen] @ covariance,
                )
            results.append((centre, np.diag(spread), density))
        return tuple(map(np.array, zip(*results, strict=True)))

    def _joint(self, schedule, times):
        """The states at ``n`` times as one Gaussian: ``n x D`` and ``n x D x n x D``."""
        clock, place = np.unique(np.r_[0.0, times], return_inverse=True)
        mean, covariance = np.zeros((len(clock), self.dim)), np.zeros((len(clock), self.dim) * 2)
        covariance[0, :, 0] = np.eye(self.dim)
        for k in range(1, len(clock)):
            flow, shift, noise = self.transition(schedule, clock[k - 1], clock[k])
            mean[k], covariance[k] = flow @ mean[k - 1] + shift, np.tensordot(flow, covariance[k - 1], 1)
            covariance[:, :, k] = covariance[k].transpose(1, 2, 0)
            covariance[k, :, k] = flow @ covariance[k - 1, :, k - 1] @ flow.T + noise
        return mean[place[1:]], covariance[place[1:]][:, :, place[1:]]

    def posterior(self, schedule, times, values, query):
        """The states at ``T`` times given all values: ``T x D`` and ``T x D x T x D``."""
        mean, covariance = self._joint(schedule, np.r_[times, query])
        seen, size = ~np.isnan(values).ravel(), len(times) * self.dim
        reading = np.kron(np.eye(len(times), len(mean)), self.emission)[seen]
        errors = (values - [self.offset(schedule, time) for time in times]).ravel()[seen] - reading @ mean.ravel()
        covariance = covariance.reshape(mean.size, -1)
        cross = reading @ covariance
        gain = np.linalg.solve(cross @ reading.T + self.noise * np.eye(seen.sum()), cross).T
        mean, covariance = mean.ravel() + gain @ errors, covariance - gain @ cross
        return mean[size:].reshape(-1, self.dim), covariance[size:, size:].reshape((len(query), self.dim) * 2)

    def predictive(self, schedule, times, values, query):
        """The mean and the standard deviation of new values at ``T`` times (``T x P``)."""
        mean, covariance = self.posterior(schedule, times, values, query)
        variance = np.einsum("pi,titj,pj->tp", self.emission, covariance, self.emission) + self.noise
        return mean @ self.emission.T + [self.offset(schedule, time) for time in query], np.sqrt(variance)

    def draw(self, schedule, times, rng):
        mean, covariance = self._joint(schedule, times)
        states = rng.multivariate_normal(mean.ravel(), covariance.reshape(mean.size, -1), method="eigh")
        values = states.reshape(mean.shape) @ self.emission.T + [self.offset(schedule, time) for time in times]
        return values + self.noise**0.5 * rng.normal(size=values.shape)

    def model(self, declared=True):
        """The plant as a model whose standardised units are not the user's."""
        dim, channels, count = self.dim, len(self.emission), self.gain.shape[1]
        states, values, controls = (np.linspace(*ends) for ends in ((2, 0.5, dim), (0.7, 3, channels), (1.5, 4, count)))
        options = {"delay": self.delay, "initial_distribution": normal(np.zeros(dim), np.eye(dim))}
        if self.impulse_gain is not None:
            options["impulse_gain"] = np.array(self.impulse_gain) / states[:, None]
        if self.feedthrough is not None:
            options["feedthrough"] = np.array(self.feedthrough) * controls / values[:, None]
        weights = np.c_[self.matrix, self.gain, np.zeros(dim)]
        model = affine_model(weights, self.diffusion, self.noise, declared, emission=self.emission, **options)
        scaling = model.scaling
        for flag in (scaling.user_drift, scaling.user_emission, scaling.user_likelihood):
            flag.fill_(True)
        scaling.states.set(torch.full((dim,), 0.3), torch.tensor(states))
        scaling.values.set(torch.full((channels,), -0.2), torch.tensor(values))
        scaling.controls.set(torch.zeros(count), torch.tensor(controls))
        scaling.time.set(0.0, 0.25)
        model.diffusion, model.initial_distribution = self.diffusion, normal(np.zeros(dim), np.eye(dim))
        return model


def normal(mean, covariance):
    return MultivariateNormal(*(torch.tensor(np.array(part, float)) for part in (mean, covariance)))


def affine_model(weights, diffusion, noise, declared=True, marginal=None, **options):
    """The drift ``weights [x, inputs, 1]``.

    :param noise: A variance, or a likelihood.
    :param declared: Whether the model can tell that its drift is affine. If not, it takes the general algorithms.
    """
    weights = torch.tensor(np.array(weights, float))
    dim, size = len(weights), weights.size(1) - 1
    mean = FitArguments(lambda x: x @ weights[:, :-1].T + weights[:, -1])
    if declared:
        mean = AffineMean(size, dim).double()
        mean.weights.data.copy_(weights)
    drift = GPDrift(4 * torch.quasirandom.SobolEngine(size).draw(4).double() - 2, dim, mean_module=mean)
    drift.covar_module.outputscale = 1e-24
    likelihood = noise
    if isinstance(noise, float):
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
        likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return GPSDE(drift, marginal or SmoothingMarginal(), likelihood, diffusion, **options)


def state_bound(model, records):
    """The bound without the prior on an affine mean's weights. For a linear Gaussian model it is the evidence."""
    mean, value = model.drift.mean_module, bound(model, records)
    if isinstance(mean, AffineMean):
        value = value - mean.weights_prior.log_prob(mean.weights).sum()
    return value.item()


def assert_forecast(prediction, mean, stddev):
    """The moments of 4,000 mirrored paths, whose standard deviation has a relative error of 1.6%."""
    assert_allclose((prediction.mean.numpy() - mean) / stddev, 0, atol=0.01)
    assert_allclose(prediction.stddev, stddev, rtol=0.06)


BOTH_ALGORITHMS = {"argnames": "declared", "argvalues": [True, False], "ids": ["exact", "general"]}
