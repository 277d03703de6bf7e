"""Simple forecasters to set beside the GP-SDE. Each returns Gaussian moments in the data's own units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from datasets import Subject
from scipy.optimize import minimize

_LAGS = 4


class Moments(NamedTuple):
    """The predictive mean and variance of the observations, each ``m x 1``."""

    mean: np.ndarray
    variance: np.ndarray


def training_mean(outputs: np.ndarray, steps: int) -> Moments:
    """Repeat the mean and variance of the observed training outputs (``n x 1``) for ``steps`` samples."""
    return Moments(*(np.tile(moment(outputs, axis=0), (steps, 1)) for moment in (np.nanmean, np.nanvar)))


def arx(inputs: np.ndarray, outputs: np.ndarray, test_inputs: np.ndarray, direct: bool = False) -> Moments:
    """
    Regress each output on a constant and the four previous outputs and inputs, then forecast open loop.

    With missing outputs few rows of the regression are complete, and interpolating would leak each target
    into its own regressors. They are integrated out by expectation-maximisation, which on complete data is
    ordinary least squares. The variance carries the innovations and any missing outputs at the end of the
    record, but treats the coefficients as known. Missing outputs cost cubic time in their number.

    :param inputs: ``n x 1``.
    :param outputs: ``n x 1``, NaN where missing.
    :param test_inputs: ``m x 1``, at the samples that follow.
    :param direct: Also regress on the input at the output's own sample.
    """
    shapes = [np.shape(array) for array in (inputs, outputs, test_inputs)]
    if shapes[0] != shapes[1] or any(shape[1:] != (1,) for shape in shapes):
        raise ValueError(f"Expected inputs and outputs as n x 1 and test_inputs as m x 1, got {shapes}.")
    count, observed = len(outputs), np.count_nonzero(~np.isnan(outputs))
    if observed <= 4 * _LAGS:
        raise ValueError(f"The regression needs more than {4 * _LAGS} observed outputs, got {observed}.")
    center, scale = np.nanmean(outputs), np.nanstd(outputs)
    u = np.concatenate([inputs, test_inputs])[:, 0]
    lagged = np.arange(_LAGS, len(u))[:, None] - np.arange(0 if direct else 1, _LAGS + 1)
    exogenous = np.column_stack([u[lagged], np.ones(len(lagged))])
    feedback, gains, noise, state, covariance = _fit_arx((outputs[:, 0] - center) / scale, exogenous[: count - _LAGS])

    companion = np.vstack([feedback, np.eye(_LAGS)[:-1]])
    moments = np.empty((len(test_inputs), 2))
    for k, forcing in enumerate(exogenous[count - _LAGS :] @ gains):
        state, covariance = companion @ state, companion @ covariance @ companion.T
        state[0] += forcing
        covariance[0, 0] += noise
        moments[k] = state[0], covariance[0, 0]
    return Moments(center + scale * moments[:, :1], scale**2 * moments[:, 1:])


def _fit_arx(
    outputs: np.ndarray, exogenous: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """The output and input coefficients, the innovation variance, and the moments of the last outputs."""
    missing, samples = np.isnan(outputs), np.arange(len(outputs))
    y = np.interp(samples, samples[~missing], outputs[~missing])
    rows = samples[_LAGS:, None] - np.arange(_LAGS + 1)
    # Each output's index in the covariance of the missing ones. The observed share a last row of zeros.
    slots = np.where(missing, np.cumsum(missing) - 1, -1)[rows]
    pairs = slots[:, :, None], slots[:, None, :]
    covariance = np.zeros((missing.sum() + 1,) * 2)
    # The first outputs have no row of their own, so they get the standardised data's N(0, 1) as a prior.
    prior = (samples < _LAGS)[missing]

    weights = np.zeros(_LAGS + exogenous.shape[1])
    for _ in range(1000):
        design = np.column_stack([y[rows], exogenous])
        gram = design.T @ design
        gram[: _LAGS + 1, : _LAGS + 1] += covariance[pairs].sum(0)
        previous, weights = weights, np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=None)[0]
        contrast = np.concatenate([[1.0], -weights])
        noise = float(contrast @ gram @ contrast) / len(rows)
        if np.allclose(weights, previous, rtol=1e-5, atol=1e-6):
            break

        taps = contrast[: _LAGS + 1]
        precision, gradient = np.zeros_like(covariance), np.zeros(len(covariance))
        np.add.at(precision, pairs, np.outer(taps, taps) / noise)
        np.add.at(gradient, slots, np.outer(design @ contrast, taps) / noise)
        covariance[:-1, :-1] = np.linalg.inv(precision[:-1, :-1] + np.diag(prior))
        y[missing] -= covariance[:-1, :-1] @ (gradient[:-1] + prior * y[missing])

    last = slots[-1, :_LAGS]
    return weights[:_LAGS], weights[_LAGS:], noise, y[rows[-1, :_LAGS]], covariance[np.ix_(last, last)]


class CompartmentModel(NamedTuple):
    """
    A central compartment that is infused, measured and cleared, and exchanges with the peripheral ones.

    The states are concentrations, zero at a subject's first row, with independent white process noise. All
    subjects share the parameters, and covariates are not used.

    :param volume: Of the central compartment.
    :param elimination: The rate at which the central compartment is cleared.
    :param outflow: The rate constants from the centre to each peripheral compartment.
    :param inflow: Those back to the centre.
    :param diffusion: The process noise of each compartment, as a standard deviation.
    :param noise_std: The observation noise.
    :param growth: Both noises are scaled by ``1 + growth * c``, where ``c`` is the concentration that the
        infusion alone predicts. As ``c`` does not depend on the state, the model stays linear and Gaussian.
    """

    volume: float
    elimination: float
    outflow: np.ndarray
    inflow: np.ndarray
    diffusion: np.ndarray
    noise_std: float
    growth: float = 0.0

    def forecast(self, subject: Subject, observations: int = 3) -> Moments:
        """Read the first ``observations`` concentrations and predict the rows from ``rows_through`` on."""
        seen = subject.rows_through(observations)
        times, conc, rate = _stack([subject])
        conc[seen:] = np.nan
        return Moments(*(moment[seen:] for moment in self._filter(times, conc, rate)))

    def log_likelihood(self, subjects: Sequence[Subject]) -> float:
        """The exact log density of all the subjects' concentrations."""
        times, conc, rate = _stack(subjects)
        mean, variance = self._filter(times, conc, rate)
        terms = np.log(2 * np.pi * variance) + (conc - mean) ** 2 / variance
        return -0.5 * float(terms[~np.isnan(conc)].sum())

    def _filter(self, times: np.ndarray, conc: np.ndarray, rate: np.ndarray) -> Moments:
        """Predict each of the ``rows x subjects`` from earlier rows, by a Kalman filter on the modes."""
        matrix = np.diag(np.concatenate([[-self.elimination - self.outflow.sum()], -self.inflow]))
        matrix[0, 1:] = matrix[1:, 0] = np.sqrt(self.outflow * self.inflow)
        # Scaling each concentration by the root of its relative volume makes the rate matrix symmetric.
        root_volumes = np.sqrt(np.concatenate([[1.0], self.outflow / self.inflow]))
        poles, modes = np.linalg.eigh(matrix)
        readout, loading = modes[0], modes.T * root_volumes * self.diffusion

        gaps = np.diff(times, axis=0)[..., None]
        decay, sums = np.exp(gaps * poles), poles[:, None] + poles
        forcing = np.expm1(gaps * poles) / poles * readout * rate[:-1, :, None] / self.volume
        process = np.expm1(gaps[..., None] * sums) / sums * (loading @ loading.T)

        state = unobserved = np.zeros(decay.shape[1:])
        covariance = np.zeros(process.shape[1:])
        mean, variance = np.zeros_like(times), np.full_like(times, self.noise_std**2)
        for k in range(len(gaps)):
            unobserved, state = decay[k] * unobserved + forcing[k], decay[k] * state + forcing[k]
            inflation = (1 + self.growth * unobserved @ readout) ** 2
            covariance = decay[k, :, :, None] * covariance * decay[k, :, None]
            covariance += inflation[:, None, None] * process[k]
            cross = covariance @ readout
            mean[k + 1], variance[k + 1] = state @ readout, cross @ readout + inflation * self.noise_std**2
            gain = cross * (~np.isnan(conc[k + 1]) / variance[k + 1])[:, None]
            state = state + gain * np.nan_to_num(conc[k + 1] - mean[k + 1])[:, None]
            covariance -= gain[:, :, None] * cross[:, None]
        return Moments(mean, variance)


def _stack(subjects: Sequence[Subject]) -> list[np.ndarray]:
    """Times, concentrations and rates as ``rows x subjects``, padded with unobserved steps of no length."""
    stacked = np.full((3, max(len(subject.times) for subject in subjects), len(subjects)), np.nan)
    for k, (times, conc, rate, _) in enumerate(subjects):
        stacked[0, :, k], stacked[2, :, k] = times[-1], 0.0
        stacked[:, : len(times), k] = times, conc[:, 0], rate[:, 0]
    return list(stacked)


def _fit_order(subjects: Sequence[Subject], order: int, proportional: bool) -> tuple[float, CompartmentModel]:
    """The BIC and the maximum-likelihood model with ``order`` compartments, the best of three starts."""
    count = sum(np.count_nonzero(~np.isnan(subject.conc)) for subject in subjects)

    def build(logs: np.ndarray) -> CompartmentModel:
        outflow, inflow, diffusion, rest = np.split(np.exp(logs), np.cumsum([order - 1, order - 1, order]))
        return CompartmentModel(rest[0], rest[1], outflow, inflow, diffusion, *rest[2:])

    def loss(logs: np.ndarray) -> float:
        return -build(logs).log_likelihood(subjects) / count

    fits = []
    for speed in (0.2, 1.0, 5.0):
        exchange = speed * np.array([0.2, 0.02])[: order - 1]
        rest = [5.0, 0.5, 0.1, 0.3] if proportional else [5.0, 0.5, 1.0]
        start = np.log(np.concatenate([exchange, exchange, np.full(order, rest[2]), rest]))
        fits.append(minimize(loss, start, method="L-BFGS-B", bounds=[(-10, 6)] * len(start)))
    best = min(fits, key=lambda fit: fit.fun)
    return 2 * count * best.fun + len(best.x) * np.log(count), build(best.x)


def fit_compartments(subjects: Sequence[Subject], proportional: bool = False) -> CompartmentModel:
    """
    Fit one, two and three compartments by maximum likelihood, and return the model with the lowest BIC.

    :param subjects: The training subjects, with times in minutes.
    :param proportional: Let the noise grow with the concentration, as is usual in pharmacokinetics.
    """
    return min((_fit_order(subjects, order, proportional) for order in (1, 2, 3)), key=lambda fit: fit[0])[1]
