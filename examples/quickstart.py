"""Learn a noisy oscillator from irregular observations, forecast it, find its formula, and draw quickstart.png."""

import os

import matplotlib.pyplot as plt
import numpy as np

from gpytorch_sde import TimeSeries, find_formula, fit_gpsde, score
from gpytorch_sde.plotting import plot_phase_portrait, plot_prediction

SHORT = "GPYTORCH_SDE_SHORT" in os.environ  # the tests set this to run a smaller problem


def van_der_pol(states):
    x, v = states[..., 0], states[..., 1]
    return np.stack([v, (1 - x**2) * v - x], -1)


# Simulate the oscillator with process noise, and observe it with more noise at random times.
rng, step, end = np.random.default_rng(0), 0.005, 40 if SHORT else 100
path = [np.array([0.5, 0.0])]
for kick in rng.normal(0, 0.15 * step**0.5, (round(end / step), 2)):
    path.append(path[-1] + step * van_der_pol(path[-1]) + kick)
rows = np.sort(rng.choice(len(path), 4 * end, replace=False))
times, states = step * rows, np.array(path)[rows]
series = TimeSeries(times, rng.normal(states, 0.15), value_names=["position", "velocity"])

# Fit all but the last 20 units of time, and forecast those.
split = np.searchsorted(times, end - 20)
past, future = series[:split], series[split:]
model = fit_gpsde(past, max_iterations=2 if SHORT else None)
print(model)

truth = van_der_pol(states[split:])
error = model.predict_drift(states[split:]).mean.numpy() - truth
print(f"drift RMSE {np.mean(error**2) ** 0.5:.3f}, against a true drift of RMS {np.mean(truth**2) ** 0.5:.3f}")
print("forecast", score(model.forecast(past, future.times, seed=0), future.values))

if not SHORT:
    print(find_formula(model, past))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.7), width_ratios=[2, 1], layout="constrained")
smoothed = model.smooth(past, np.linspace(past.end - 15, past.end, 150))
forecast = model.forecast(past, np.linspace(past.end, end, 200), seed=0)
plot_prediction(smoothed, label="smoothed", ax=left)
plot_prediction(forecast, series, label="forecast, with 95% interval", ax=left)
left.set_xlim(past.end - 15, end)
left.set_title("Forecast", loc="left")
plot_phase_portrait(model, ax=right)
right.plot(*past.values.T, ".", color="tab:orange", markersize=2.5)
right.set_title("Learned drift and training data", loc="left")
figure.savefig("quickstart.png", dpi=100)
print("wrote quickstart.png")
