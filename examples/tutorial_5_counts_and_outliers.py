# %% [markdown]
# # Counts and outliers
#
# The dynamics and the way that they are observed are separate parts of a model. Any GPyTorch likelihood can
# take the place of Gaussian noise. Here one system, a noisy rotation, is observed first by a faulty sensor
# and then through counts.

# %%

import gpytorch
import matplotlib.pyplot as plt
import numpy as np

from gpytorch_sde import TimeSeries, fit_gpsde, fixed_points, plotting
from gpytorch_sde.likelihoods import PoissonLikelihood

rng = np.random.default_rng(0)

# %% [markdown]
# The state spirals inward, with eigenvalues $-0.15 \pm 1.5i$, and process noise keeps it moving. As a complex
# number it can be simulated exactly.

# %%
eigenvalue, times = -0.15 + 1.5j, rng.uniform(0.05, 0.35, 400).cumsum()
path = [1 + 0j]
for gap in np.diff(times):
    spread = 0.4 * np.sqrt(np.expm1(2 * eigenvalue.real * gap) / (2 * eigenvalue.real))
    path.append(path[-1] * np.exp(eigenvalue * gap) + complex(*rng.normal(0, spread, 2)))
states = np.stack([np.real(path), np.imag(path)], -1)
shown = times < 25

# %% [markdown]
# ## Outliers
#
# The sensor has noise of 0.1, but one reading in twenty is wild. A Gaussian likelihood can explain those only
# by calling every reading noisy. A Student-t likelihood has heavy tails, so it can ignore them.

# %%
values = rng.normal(states, 0.1)
wild = rng.random(values.shape) < 0.05
values[wild] += rng.normal(0, 4, wild.sum())
series = TimeSeries(times, values)

figure, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
likelihoods = {"Gaussian": None, "Student-t": gpytorch.likelihoods.StudentTLikelihood()}
for ax, (name, likelihood) in zip(axes, likelihoods.items(), strict=True):
    model = fit_gpsde(series, likelihood=likelihood)
    error = model.smooth(series).state_mean.numpy() - states
    print(f"{name}: state RMSE {np.mean(error**2) ** 0.5:.3f}")

    ax.plot(times[shown], values[shown, 0], ".", color="0.5", markersize=4, label="observed")
    ax.plot(times[shown], states[shown, 0], "k--", linewidth=1, label="true state")
    plotting.plot_state(model.smooth(series, times[shown]), 0, label="smoothed", ax=ax)
    ax.set_title(name, loc="left", fontsize="medium")
    ax.label_outer()
figure.savefig("outliers.png")

# %% [markdown]
# The degrees of freedom are learned. Few of them mean heavy tails.

# %%
print(model)

# %% [markdown]
# ## Counts
#
# Now the state is never seen. It sets the rates of 30 channels of counts, as it might for neurons that are
# recorded together. With `PoissonLikelihood` the emission gives the log rates, and by default it is a learned
# linear map of the states.

# %%
log_rates = states @ rng.normal(0, 0.6, (2, 30)) + rng.normal(0, 0.3, 30)
counts = TimeSeries(times, rng.poisson(np.exp(log_rates)))
model = fit_gpsde(counts, state_dim=2, likelihood=PoissonLikelihood())

# %% [markdown]
# Hidden states are determined only up to a change of coordinates, so to compare them with the truth we first
# align them by least squares. Eigenvalues are the same in all coordinates and need no aligning.

# %%
for point in fixed_points(model):
    print(point)

smoothed = model.smooth(counts).state_mean.numpy()
design = np.column_stack([smoothed, np.ones(len(times))])
aligned = design @ np.linalg.lstsq(design, states, rcond=None)[0]
print(f"share of the true states' variance explained: {1 - np.var(aligned - states) / np.var(states):.3f}")

figure, axes = plt.subplot_mosaic("AC;BC", figsize=(10.5, 4.2), width_ratios=[3, 2], layout="constrained")
raster = counts.values[shown].T
axes["A"].pcolormesh(times[shown], np.arange(30), raster, cmap="Greys", vmax=8)
axes["A"].set(ylabel="channel")
axes["B"].sharex(axes["A"])
axes["B"].plot(times[shown], aligned[shown])
axes["B"].plot(times[shown], states[shown], "k--", linewidth=0.8)
axes["B"].set(xlabel="time", ylabel="states (dashed: true)")
plotting.plot_phase_portrait(model, ax=axes["C"])
figure.savefig("counts.png")

# %% [markdown]
# A forecast goes through the same likelihood, so its samples and quantiles are counts too.

# %%
forecast = model.forecast(counts, [counts.end + 1], seed=0)
print("5%, 50% and 95% quantiles of the first six channels, one unit of time ahead:")
print(forecast.quantile([0.05, 0.5, 0.95])[:, 0, :6].int().numpy())
