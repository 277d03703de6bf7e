"""The corpus's baselines: ARIMA for series, a mean curve for panels and ARX for input-output records."""

import itertools
import logging
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from datasets import Record
from scipy.stats import norm

logger = logging.getLogger(__name__)

_MAX_LAGS = 20
_BINS = 14


def gaussian_crps(targets: np.ndarray, mean: np.ndarray, stddev: np.ndarray) -> np.ndarray:
    """The integral over ``x`` of ``(F(x) - [x >= target])^2`` for each target, where ``F`` is a normal CDF."""
    z = (targets - mean) / stddev
    return stddev * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))


def differences_needed(values: np.ndarray) -> int:
    """How often, up to twice, to difference the observed values until the KPSS test passes at 5%."""
    from statsmodels.tsa.stattools import kpss

    observed = values[~np.isnan(values)]
    for order in (0, 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the p-value is often beyond the test's table
            p_value = kpss(np.diff(observed, order), regression="c", nlags="auto")[1]
        if p_value >= 0.05:
            return order
    return 2


def fit_arima(values: np.ndarray) -> Any:
    """
    The statsmodels ARIMA with the lowest AICc among ``p <= 3`` and ``q <= 2``, with ``d`` chosen by KPSS.

    It has a constant if ``d = 0`` and a drift if ``d = 1``, and no seasonal part.

    :param values: ``n``, taken as evenly spaced, with NaN where missing.
    """
    from statsmodels.tsa.arima.model import ARIMA

    d = differences_needed(values)
    fits = []
    for p, q in itertools.product(range(4), range(3)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # poor orders start badly or stop early, and lose on AICc
                fit = ARIMA(values, order=(p, d, q), trend=("c", "t", "n")[d]).fit(cov_type="none")
        except (np.linalg.LinAlgError, ValueError) as error:
            logger.info("ARIMA(%d, %d, %d) failed: %s", p, d, q, error)
            continue
        # A filter that breaks down at a unit root reports variances of zero, and a likelihood that is too high.
        if np.isfinite(fit.aicc) and (fit.filter_results.forecasts_error_cov > 0).all():
            fits.append(fit)
    if not fits:
        raise RuntimeError(f"No ARIMA with d={d} could be fitted to these {len(values)} values.")
    return min(fits, key=lambda fit: fit.aicc)


def forecast_arima(fit: Any, past: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of the ``steps`` values after ``past``, under the fitted parameters."""
    forecast = fit.apply(past).get_forecast(steps)
    return forecast.predicted_mean, forecast.se_mean


class MeanCurve(NamedTuple):
    """The mean of ``log(y + offset)`` at ``times``. It is linear between them and constant beyond."""

    times: np.ndarray
    levels: np.ndarray
    offset: float

    def forecast(self, past_times: np.ndarray, past_values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The curve at ``times``, shifted by the mean of a subject's last two residuals, in the data's units."""
        residuals = np.log(past_values + self.offset) - np.interp(past_times, self.times, self.levels)
        return np.exp(np.interp(times, self.times, self.levels) + residuals[-2:].mean()) - self.offset


def fit_mean_curve(times: np.ndarray, values: np.ndarray) -> MeanCurve:
    """
    Average ``log(y + 0.05 sd)`` over the pooled rows of all subjects, in up to 14 bins of time.

    With more than 14 distinct times the bins hold about equally many rows. Otherwise each time is a bin.
    """
    offset = 0.05 * float(values.std())
    edges = np.unique(times)
    if len(edges) > _BINS:
        edges = np.quantile(times, np.arange(_BINS) / _BINS)
    bins = np.digitize(times, edges)
    members = [bins == index for index in np.unique(bins)]
    logs = np.log(values + offset)
    centres, levels = (np.array([column[rows].mean() for rows in members]) for column in (times, logs))
    return MeanCurve(centres, levels, offset)


def _regressors(inputs: np.ndarray, outputs: np.ndarray, row: int, lags: int) -> np.ndarray:
    return np.concatenate([outputs[row - lags : row].ravel(), inputs[row - lags : row + 1].ravel(), [1.0]])


def _fit_arx(record: Record, lags: int, first: int) -> tuple[np.ndarray, float]:
    """The least-squares coefficients on the rows from ``first`` on, and their AIC."""
    design = np.stack(
        [_regressors(record.inputs, record.outputs, row, lags) for row in range(first, len(record.times))]
    )
    weights = np.linalg.lstsq(design, record.outputs[first:], rcond=None)[0]
    residuals = record.outputs[first:] - design @ weights
    return weights, len(design) * np.linalg.slogdet(residuals.T @ residuals / len(design))[1] + 2 * weights.size


def vector_arx(train: Record, test: Record, warm_up: int) -> np.ndarray:
    """
    Regress the outputs on a constant, the current inputs and the previous rows of both, then simulate.

    Unlike ``baselines.arx`` it takes several channels and a separate test record, but no missing outputs. AIC
    chooses the number of lags: at most 20, at most ``warm_up``, and with ten training rows for each lagged value.

    :param warm_up: The number of rows of ``test`` whose outputs are read.
    :return: The forecast of the other rows of ``test.outputs``.
    """
    channels = train.inputs.shape[1] + train.outputs.shape[1]
    most = min(_MAX_LAGS, warm_up, len(train.times) // (10 * channels))
    if most < 1:
        raise ValueError(
            f"ARX needs a warm-up and {10 * channels} training rows, got {warm_up} and {len(train.times)}."
        )
    lags = min(range(1, most + 1), key=lambda lags: _fit_arx(train, lags, first=most)[1])
    weights = _fit_arx(train, lags, first=lags)[0]
    simulated = test.outputs.copy()
    for row in range(warm_up, len(simulated)):
        simulated[row] = _regressors(test.inputs, simulated, row, lags) @ weights
    return simulated[warm_up:]


def pooled_crps(targets: Sequence[np.ndarray], forecasts: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    """The mean CRPS of Gaussian forecasts, each a mean and a standard deviation, over the observed targets."""
    values = np.concatenate(targets)
    mean, stddev = (np.concatenate(moment) for moment in zip(*forecasts, strict=True))
    return float(gaussian_crps(values, mean, stddev)[~np.isnan(values)].mean())
