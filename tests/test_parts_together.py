"""Random combinations of parts, in odd units. Every answer must be that of one Kalman filter in the user's units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import expm

from gpytorch_sde import GPSDE, TimeSeries, as_torchsde, fit_gpsde, fixed_points
from gpytorch_sde.parts.listing import PARTS

ROWS, AHEAD = 30, 4
SWITCHES = ["transform", "impulses", "delay", "feedthrough", "cycles", "elapsed_time", "record_effects", "dates"]


@dataclass
class Case:
    """Records of one state. A time ``t`` is ``tick * t`` to the user, or that many seconds after a date."""

    on: set
    tick: float
    times: np.ndarray
    controls: np.ndarray
    values: np.ndarray  # records x rows, before any transform
    dose: float

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        on = {name for name in SWITCHES if seed == 0 or rng.random() < 0.5}
        times = np.cumsum(rng.integers(2, 7, ROWS + AHEAD)) / 4
        times, push = times - times[0], rng.normal(size=ROWS + AHEAD)
        x = [rng.normal(size=4)]
        for row, gap in enumerate(np.diff(times)):
            goal = x[0] + push[row] + np.sin(times[row] * 2 * np.pi / 6) + 0.05 * times[row]
            x.append(goal + np.exp(-0.5 * gap) * (x[-1] + 2 * (row == 9) - goal) + 0.3 * rng.normal(size=4))
        values = np.array(x).T + 0.5 * push + 0.2 * rng.normal(size=(4, len(times)))
        size = 0.1 if "transform" in on else 10 ** rng.uniform(-3, 3)
        controls = 10 ** rng.uniform(-2, 2) * (push + rng.uniform(-30, 30))
        tick = 3600.0 if "dates" in on else 2.0 ** rng.integers(-8, 8)
        return cls(on, tick, times, controls, size * (values + rng.uniform(-30, 30)), 10 ** rng.uniform(-2, 2))

    def clock(self, times):
        if "dates" not in self.on:
            return self.tick * (np.asarray(times) + 7)
        return pd.Timestamp("2024-03-30 12:00", tz="Europe/Paris") + pd.to_timedelta(np.asarray(times), "h")

    def number(self, time):
        """The time as torchsde gives it."""
        return self.clock([time])[0].timestamp() if "dates" in self.on else self.clock(time)

    def length(self, time):
        return pd.Timedelta(hours=time) if "dates" in self.on else self.tick * time

    def observed(self, values):
        return np.exp(values) if "transform" in self.on else values

    def record(self, index, rows=ROWS):
        doses = {"impulses": self.dose, "impulse_times": self.clock(self.times[9:10])} if "impulses" in self.on else {}
        return TimeSeries(
            self.clock(self.times[:rows]), self.observed(self.values[index, :rows]), self.controls[:rows], **doses
        )

    def fit(self):
        arguments = {
            "transform": {"transform": "log"},
            "delay": {"delay": self.length(0.75)},
            "feedthrough": {"feedthrough": True},
            "cycles": {"periods": [self.length(6)], "harmonics": 1},
            "elapsed_time": {"elapsed_time": True},
            "record_effects": {"record_effects": 1},
        }
        options = {name: value for part in self.on for name, value in arguments.get(part, {}).items()}
        records = [self.record(index) for index in range(4)]
        model = fit_gpsde(records, num_inducing=1, max_iterations=1, progress=False, **options)
        # Without the GP and the doubt about the law, a filter is exact.
        model.drift.covar_module.outputscale, model.response = 1e-30, model.response[:0, :0, :0]
        model.posterior.clear()
        for error in model.extensions.constant_errors:
            error.zero_()
        return model


class Kalman:
    """The filter of ``z = [x, effect, control, sin, cos, t, 1]``, from what the model says of its law."""

    def __init__(self, case, model):
        self.case, self.model, rng = case, model, np.random.default_rng(0)
        x, effect = case.values.mean() + case.values.std() * rng.normal(size=12), rng.normal(size=12)
        times, controls = np.arange(12) * 1.25, case.controls[:12]
        rows = np.array([self.vector(*point) for point in zip(x, effect, controls, times, strict=True)])
        drifts = [self.drift(*point) for point in zip(x, effect, controls, times, strict=True)]
        scale = np.abs(rows).max(0)
        self.matrix, speed = np.zeros((7, 7)), 2 * np.pi / 6
        self.matrix[0] = np.linalg.lstsq(rows / scale, case.tick * np.array(drifts), rcond=None)[0] / scale
        self.matrix[3, 4], self.matrix[4, 3], self.matrix[5, 6] = speed, -speed, 1
        self.diffusion, self.noise = case.tick * float(model.diffusion) ** 2, float(model.noise)

    def vector(self, x, effect, control, time):
        angle = 2 * np.pi * (self.case.number(time) / self.case.tick % 6) / 6
        return np.array([x, effect, control, np.sin(angle), np.cos(angle), time, 1.0])

    def conditions(self, effect, time):
        case = self.case
        known = {"time": case.clock([time]), "elapsed": case.tick * time, "effects": [effect]}
        parts = {"time": "cycles", "elapsed": "elapsed_time", "effects": "record_effects"}
        return {name: value for name, value in known.items() if parts[name] in case.on}

    def drift(self, x, effect, control, time):
        """That of the transformed state, by Itô's formula."""
        y = self.case.observed(x)
        found = float(self.model.predict_drift([y], [control], **self.conditions(effect, time)).mean)
        return found / y - float(self.model.diffusion) ** 2 / 2 if "transform" in self.case.on else found

    def run(self, rows):
        """The mean and the variance of x and of the value at each time, given the first rows; and their likelihood."""
        case, model = self.case, self.model
        delay, initial = 0.75 * ("delay" in case.on), model.initial_distribution
        mean, covariance = self.vector(float(initial.mean), 0, 0, 0), np.diag([float(initial.variance), 1, *[0] * 5])
        if "record_effects" in case.on:
            covariance[0, 1] = covariance[1, 0] = float(
                model.initial_module.loading.detach() * model.scaling.states.scale
            )
        found, total = [], 0.0
        for time in np.arange(0, case.times[-1] + 0.1, 0.25):
            if time in case.times:
                row = int(np.searchsorted(case.times, time))
                predicted = mean[0] + float(model.feedthrough) * case.controls[row], covariance[0, 0] + self.noise
                if row < rows:
                    error, gain = case.values[0, row] - predicted[0], covariance[0] / predicted[1]
                    mean, covariance = mean + gain * error, covariance - np.outer(gain, covariance[0])
                    total -= 0.5 * (error**2 / predicted[1] + np.log(2 * np.pi * predicted[1]))
                    total -= case.values[0, row] * ("transform" in case.on)
                found.append([mean[0], covariance[0, 0], *predicted])
                mean[0] += float(model.impulse_gain) * case.dose if row == 9 and "impulses" in case.on else 0
            mean[2] = case.controls[max(np.searchsorted(case.times, time - delay, "right") - 1, 0)]
            flow, rate = expm(0.25 * self.matrix), self.matrix[0, 0]
            mean, covariance = flow @ mean, flow @ covariance @ flow.T
            covariance[0, 0] += self.diffusion * np.expm1(0.5 * rate) / (2 * rate)
        return np.array(found).T, total


def test_every_part_is_drawn():
    assert {part.name for part in PARTS} - set(SWITCHES) == {"censoring"}  # which no Kalman filter describes


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(10))
def test_every_answer_is_the_kalman_filters(seed, tmp_path):
    case = Case.draw(seed)
    case.fit().save(tmp_path / "model.pt")
    model = GPSDE.load(tmp_path / "model.pt")
    kalman, record, logs = Kalman(case, model), case.record(0), "transform" in case.on
    (state, state_variance, value, variance), likelihood = kalman.run(ROWS)
    close = {"atol": 2e-3 * case.values.std(), "rtol": 0}

    def latent(values):
        return np.log(np.asarray(values)) if logs else np.asarray(values)

    assert float(model.filter(record).log_likelihood) == pytest.approx(likelihood, abs=0.01)
    last = ROWS - 1
    assert_allclose(latent(model.smooth(record).state_mean[-1]), state[last] + logs * state_variance[last] / 2, **close)

    later, plan = case.clock(case.times[ROWS:]), case.controls[ROWS:]
    for source in (
        model.forecast(record, later, plan, seed=0, num_samples=4000),
        model.track(record).forecast(later, plan, seed=0, num_samples=4000),
    ):
        low, middle, high = latent(source.quantile([0.158655, 0.5, 0.841345]))[..., 0]
        assert_allclose(middle, value[ROWS:], **close)
        assert_allclose((high - low) / 2, np.sqrt(variance[ROWS:]), rtol=0.05)

    x, control, time = case.values.mean(), case.controls[3], 20.0
    rest = kalman.matrix[0] @ kalman.vector(0, 0, control, time) + logs * kalman.diffusion / 2
    expected = -rest / kalman.matrix[0, 0]
    bounds = case.observed(expected + case.values.std() * np.array([-1, 2]))
    [point] = fixed_points(model, [control], bounds=bounds, num_samples=2, **kalman.conditions(0, time))
    assert_allclose(latent(point.location), expected, **close)

    t = case.number(time) if "cycles" in case.on else case.tick * time
    exported = as_torchsde(model, [control]).f(torch.tensor(t, dtype=torch.float64), torch.tensor([[case.observed(x)]]))
    slope = (kalman.matrix[0] @ kalman.vector(x, 0, control, time) + logs * kalman.diffusion / 2) * (
        np.exp(x) if logs else 1
    )
    assert case.tick * float(exported) == pytest.approx(slope, rel=1e-4)
