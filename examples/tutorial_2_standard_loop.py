# %% [markdown]
# # The standard loop
#
# `fit_gpsde` is a convenience. Underneath, a `GPSDE` is a GPyTorch model and `SDEMatchingELBO` is a marginal
# log likelihood, so the loop that trains any variational GP trains this one too. Write it yourself when you
# want your own optimiser, schedule or minibatches, or when the model is part of a larger network.
#
# This tutorial uses the method of Lin et al., *Simulation-Free Learning of GP-SDEs from Irregular
# Observations*, on a shortened form of their Lorenz-63 experiment. No path is simulated in training.

# %%
import os

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch.utils.data import DataLoader

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    TimeAwareMarginal,
    TimeSeries,
    calibrate,
    collate,
    initialize,
    plotting,
    select_inducing_points,
)

SHORT = "GPYTORCH_SDE_SHORT" in os.environ  # the tests set this to run a smaller problem
rng = np.random.default_rng(0)
torch.manual_seed(0)

# %% [markdown]
# ## Many short records
#
# Each trajectory is seen at nine random times within a window of its own. A data set is a plain list of
# `TimeSeries`. As in the paper, the states are standardised.


# %%
def lorenz(states):
    x, y, z = np.moveaxis(states, -1, 0)
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


num_train, num_test = (24, 8) if SHORT else (1024, 128)
times, substeps = np.linspace(0, 1, 41), 50
step, paths = times[1] / substeps, [rng.normal(size=(num_train + num_test, 3))]
for _ in times[1:]:
    x = paths[-1]
    for kick in rng.normal(0, 0.15 * step**0.5, (substeps, *x.shape)):
        x = x + step * lorenz(x) + kick
    paths.append(x)
paths = np.stack(paths, 1)
centre, scale = paths[:num_train].mean((0, 1)), paths[:num_train].std((0, 1))
diffusion, noise = 0.15 / scale, 0.01 / scale

records = []
for path in (paths - centre) / scale:
    rows = rng.integers(25) + rng.choice(17, 9, replace=False)
    records.append(TimeSeries(times[rows], rng.normal(path[rows], noise), value_names=["x", "y", "z"]))
train, test = records[:num_train], records[num_train:]

# %% [markdown]
# ## The model
#
# A `GPSDE` has three main parts.
#
# - The **drift** is a sparse variational GP with an output per state.
# - The **marginal** gives the mean and variance of the state at any time. `TimeAwareMarginal` is a recurrent
#   network that reads a record's values and the gaps between them. The paper's variances are diagonal;
#   `covariance="full"` adds the correlations, and with them a tighter bound.
# - The **likelihood** is an ordinary GPyTorch one. Here the noise is known, so we fix it. It lies below
#   GPyTorch's default floor, hence the constraint.

# %%
drift = GPDrift(select_inducing_points(train, 8 if SHORT else 32))

likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
    3, has_global_noise=False, noise_constraint=gpytorch.constraints.Positive()
)
likelihood.task_noises = torch.tensor(noise**2, dtype=torch.float32)
likelihood.requires_grad_(False)

marginal = TimeAwareMarginal(obs_dim=3, state_dim=3, hidden_size=64, covariance="full")
model = GPSDE(drift, marginal, likelihood, diffusion=diffusion)

# %% [markdown]
# ## The start
#
# From random parameters the network and the drift pull each other off course. `initialize` sets the model's units,
# fits the drift roughly with the smoother, and teaches the network the smoother's states. Call it before you make the
# optimiser.

# %%
initialize(model, train, encoder_steps=5 if SHORT else 400)

# %% [markdown]
# ## The loop
#
# `SDEMatchingELBO` stands where `VariationalELBO` would, and `collate` makes batches of records. `num_times`
# is the number of random times per record at which the marginal's motion is compared with the drift.
#
# The drift starts close to its optimum, so it takes smaller steps than the network. The gradient is clipped, since
# a small diffusion punishes every mismatch between the two very hard.

# %%
epochs = 2 if SHORT else 40
loader = DataLoader(train, batch_size=128, shuffle=True, collate_fn=collate)
mll = SDEMatchingELBO(likelihood, model, num_data=sum(map(len, train)), num_records=len(train), num_times=4)
optimizer = torch.optim.Adam(
    [{"params": drift.parameters(), "lr": 1e-4}, {"params": marginal.parameters(), "lr": 2e-3}]
)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)

for epoch in range(epochs):
    for batch in loader:
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    schedule.step()
    if (epoch + 1) % 10 == 0:
        print(f"epoch {epoch + 1}: loss {loss.item():.0f}")

# %% [markdown]
# ## The finish
#
# With so small a diffusion, the network's errors pass into the drift. And the drift's variational posterior treats
# the states as known. `calibrate` mends both: it moves the drift to its optimum under the smoother's states, and adds
# their uncertainty to it.

# %%
calibrate(model.eval(), train, steps=1 if SHORT else 15)

# %% [markdown]
# ## The learned drift
#
# We compare it with the truth along trajectories that the model has not seen.

# %%
states = paths[num_train:].reshape(-1, 3)
truth = lorenz(states) / scale
learned = model.predict_drift((states - centre) / scale).mean.numpy()
print(f"drift RMSE {np.mean((learned - truth) ** 2) ** 0.5:.2f}, true RMS {np.mean(truth**2) ** 0.5:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, name, true, own in zip(axes, "xyz", truth.T, learned.T, strict=True):
    ax.plot(true, own, ".", markersize=2)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.6)
    ax.set(xlabel=f"true drift of {name}", ylabel="learned")
figure.savefig("standard_loop_drift.png")

# %% [markdown]
# ## A new record
#
# The network is amortised: it infers the states of a new record in one pass, with no optimisation. The price
# is that its intervals are narrower than its errors. So `smooth` refines its answer with the smoother, unless you
# pass `refine=False`.

# %%
for name, refine in (("The network alone", False), ("Refined", True)):
    errors, inside = [], []
    for record, path in list(zip(test, paths[num_train:], strict=True))[: 1 if SHORT else 20]:
        between = (times > record.start) & (times < record.end) & ~np.isin(times, record.times)
        smoothed = model.smooth(record, times[between], refine=refine)
        errors.append(smoothed.state_mean.numpy() - (path[between] - centre) / scale)
        inside.append(abs(errors[-1]) < 1.96 * smoothed.state_stddev.numpy())
    rmse, coverage = np.mean(np.concatenate(errors) ** 2) ** 0.5, np.concatenate(inside).mean()
    print(f"{name}: state RMSE {rmse:.4f} between observations, 95% intervals cover {coverage:.0%}")

# %% [markdown]
# A forecast starts from the last smoothed state and simulates the learned SDE.

# %%
index = min(range(len(test)), key=lambda i: abs(test[i].end - 0.55))
record, path = test[index], (paths[num_train + index] - centre) / scale
smoothed = model.smooth(record, np.linspace(record.start, record.end, 80))
forecast = model.forecast(record, np.linspace(record.end, 1, 80), seed=0)

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
for ax, name, true in zip(axes, "xyz", path.T, strict=True):
    ax.plot(times, true, "k--", linewidth=0.8, label="true state")
    plotting.plot_prediction(smoothed, record, channel=name, label="smoothed", ax=ax)
    plotting.plot_prediction(forecast, channel=name, label="forecast", ax=ax)
    ax.label_outer()
for ax in axes[1:]:
    ax.get_legend().remove()
figure.savefig("standard_loop_forecast.png")
