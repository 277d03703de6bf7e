# %% [markdown]
# # A first model from irregular data
#
# A GP-SDE explains a time series as noisy observations of a state $x$ that follows
#
# $$dx = f(x)\,dt + G\,dW.$$
#
# The drift $f$ is unknown and has a Gaussian-process prior. This tutorial fits one to a particle that hops
# between two wells, reads the wells off the model, and checks its forecasts.

# %%

import numpy as np

from gpytorch_sde import GPSDE, TimeSeries, backtest, fit_gpsde, fixed_points, plotting, sample_drift

rng = np.random.default_rng(0)

# %% [markdown]
# ## The data
#
# The true drift is $x - x^3$, with wells at $-1$ and $1$. The diffusion is 0.6 and the observation noise has
# a standard deviation of 0.15. The gaps between observations are random, and one stretch is missing.
# A `TimeSeries` takes the times as they are, with NaN for a missing value: there is no need to resample.


# %%
def simulate(drift, start, diffusion, times):
    states = [np.array(start)]
    for gap in np.diff(times):
        state, steps = states[-1], int(gap / 0.01) + 1
        for kick in rng.normal(0, diffusion, (steps, len(start))):
            state = state + drift(state) * gap / steps + kick * (gap / steps) ** 0.5
        states.append(state)
    return np.array(states)


def double_well(x):
    return x - x**3


times = rng.exponential(0.25, 1600).cumsum()
values = rng.normal(simulate(double_well, [1.0], 0.6, times), 0.15)
values[(times > 20) & (times < 26)] = np.nan
series = TimeSeries(times, values, value_names=["position"])
train = series[: len(series) // 2]
print(train)

# %% [markdown]
# ## Fit
#
# `fit_gpsde` scales the data, finds a start, and learns the drift, the diffusion and the noise. Printing the
# model shows them in the units of the data.

# %%
model = fit_gpsde(train)
print(model)

# %% [markdown]
# The fit begins with a linear drift and then adds the GP. The step in the bound between the two stages is
# the evidence that the system is not linear.

# %%
plotting.plot_history(model).figure.savefig("first_model_history.png")

# %% [markdown]
# ## Smooth and forecast
#
# `smooth` gives the state at any time, given a whole record. Its band opens where observations are missing.
# `forecast` continues a record. Each of its paths follows its own draw of the drift, and some hop to the
# other well, so the band is made of quantiles and is not symmetric about the mean.

# %%
past = series[: np.searchsorted(times, 45)]
smoothed = model.smooth(past, np.linspace(past.start, past.end, 400))
forecast = model.forecast(past, np.linspace(past.end, 55, 100), seed=0)

ax = plotting.plot_prediction(smoothed, past, label="smoothed")
plotting.plot_prediction(forecast, label="forecast", ax=ax)
ax.figure.savefig("first_model_forecast.png")

# %% [markdown]
# ## The drift and its equilibria
#
# `fixed_points` finds the zeros of the mean drift. Each comes with the standard deviation of its location,
# its eigenvalues, and `p`, the posterior probability that it exists.

# %%
for point in fixed_points(model):
    print(point)

# %% [markdown]
# `sample_drift` draws plain functions from the posterior. They agree where the particle has been and part
# where it has not. At the edges the drift falls back on its linear part, so it can miss a steep wall that
# the particle seldom reached.

# %%
grid = np.linspace(-1.7, 1.7, 200)
ax = plotting.plot_drift(model, bounds=[-1.7, 1.7])
for f in sample_drift(model, 8, seed=0):
    ax.plot(grid, f(grid), color="tab:blue", linewidth=0.5, alpha=0.6)
ax.plot(grid, double_well(grid), "k--", linewidth=1, label="true drift")
ax.legend()
ax.figure.savefig("first_model_drift.png")

# %% [markdown]
# ## Can the intervals be believed?
#
# `backtest` forecasts from a series of origins, each time from the earlier values alone. These origins all
# lie in the half of the record that the model was not trained on. If the intervals are honest, the
# calibration curve follows the diagonal.

# %%
result = backtest(model, series, horizon=25, num_origins=30, num_samples=256)
print(result.scores)
plotting.plot_calibration(result.predictions, result.values).figure.savefig("first_model_calibration.png")

# %% [markdown]
# ## How many states?
#
# So far the state was what we observed. Often more is needed: the position of a spring does not tell where it
# goes next, because that depends on its velocity. With `state_dim`, `fit_gpsde` infers such hidden states.
#
# To choose their number, give `backtest` a function in place of a model. It then refits before each origin.
# Take the smallest number after which the scores stop improving clearly. This spring has two states.


# %%
def spring(state):
    return np.array([state[1], -state[0] - 0.1 * state[1]])


times = rng.exponential(0.4, 200).cumsum()
positions = TimeSeries(times, rng.normal(simulate(spring, [2.0, 0.0], [0.02, 0.3], times)[:, 0], 0.1))

for state_dim in (1, 2, 3):

    def fit(past, state_dim=state_dim):
        return fit_gpsde(past, state_dim, progress=False)

    result = backtest(fit, positions, horizon=20, num_origins=3)
    print(f"state_dim={state_dim}: {result.scores}")

# %% [markdown]
# ## Keep the model
#
# One file holds all of it, the units included.

# %%
model.save("double_well.pt")
model = GPSDE.load("double_well.pt")
