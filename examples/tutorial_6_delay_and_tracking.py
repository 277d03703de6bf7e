# %% [markdown]
# # A process with a delay, tracked online
#
# A heater warms water that reaches the thermometer some time later, through a pipe. We learn that dead time from a
# log, and then follow the process as new readings arrive.

# %%
import matplotlib.pyplot as plt
import numpy as np

from gpytorch_sde import TimeSeries, fit_gpsde, plotting

rng = np.random.default_rng(0)
clock, step = np.arange(0, 260, 0.1), 0.1
power = np.repeat(rng.uniform(0, 2, 26), 100)
arriving = np.concatenate([np.full(64, power[0]), power[:-64]])  # 6.4 seconds late
temperature = [20 + 10 * power[0]]
for heat in arriving[:-1]:
    pull = (20 + 10 * heat - temperature[-1]) / 5
    temperature.append(temperature[-1] + step * pull + rng.normal(0, 0.15 * step**0.5))
times, inputs, readings = clock[::10], power[::10], rng.normal(temperature[::10], 0.2)
log = TimeSeries(times[:180], readings[:180], inputs[:180], value_names=["temperature"], control_names=["power"])

# %% [markdown]
# ## Learning the dead time
#
# The delay is continuous, so it need not be a whole number of samples. Without `delay=`, the fit would warn that the
# control seems to act late.

# %%
model = fit_gpsde(log, delay="learn")
print(model)

# %% [markdown]
# The one-step errors of a sound model are standard normal, and have no memory.

# %%
plotting.plot_residuals(model.filter(log))
plt.savefig("delay_residuals.png")

# %% [markdown]
# ## Tracking
#
# A tracker holds the present state, and as much of the controls' past as the delay needs. Each update costs the
# same, however long the process has run.

# %%
tracker = model.track(log)
for time, reading, setting in zip(times[180:230], readings[180:230], inputs[180:230], strict=True):
    tracker.update(time, reading, controls=setting)

future = tracker.forecast(times[230:], inputs[230:], seed=0)
figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.plot(times[180:], readings[180:], "k.", markersize=3, label="readings")
plotting.plot_prediction(future, label="forecast", ax=ax)
figure.savefig("delay_forecast.png")
print(f"forecast RMSE {np.mean((future.mean[:, 0].numpy() - readings[230:]) ** 2) ** 0.5:.2f}, noise 0.2")
