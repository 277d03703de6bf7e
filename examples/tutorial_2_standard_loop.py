# %% [markdown]
# # The standard loop
#
# A `GPSDE` is a GPyTorch model and `SDEMatchingELBO` is a marginal log likelihood, so the loop that trains any
# variational GP trains this one too. Write it yourself when you want your own optimiser or minibatches, or when the
# model is part of a larger one. No path is simulated in training.

# %%

import gpytorch
import lightning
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
    collate,
    plotting,
    select_inducing_points,
)

rng = np.random.default_rng(0)
torch.manual_seed(0)

# %% [markdown]
# ## Many short records
#
# Algae and the rotifers that graze on them grow in flasks. Each flask is measured 20 times in ten days, at irregular
# times and with an error of 3 mg/l. A data set is a plain list of `TimeSeries`, in the units of the laboratory.


# %%
def law(states):
    algae, rotifers = np.moveaxis(states, -1, 0)
    return np.stack([algae * (1 - algae / 500 - rotifers / 60), rotifers * (algae / 150 - 0.7)], -1)


num_flasks, step = 80, 0.005
paths = [rng.uniform([50, 20], [200, 80], (num_flasks, 2))]
for kick in rng.normal(0, 2 * step**0.5, (2000, num_flasks, 2)):
    paths.append(paths[-1] + step * law(paths[-1]) + kick)
paths = np.stack(paths, 1)

records = []
for path in paths:
    rows = np.sort(rng.choice(len(path), 20, replace=False))
    records.append(TimeSeries(step * rows, rng.normal(path[rows], 3), value_names=["algae", "rotifers"]))
train, held_out = records[16:], records[:16]

# %% [markdown]
# ## The model
#
# A `GPSDE` has three main parts.
#
# - The **drift** is a sparse variational GP with an output per state. Any `ApproximateGP` will do.
# - The **marginal** gives the mean and variance of the state at any time. Here a recurrent network proposes a path,
#   and `refine=True` lets the model's own dynamics correct it.
# - The **likelihood** is an ordinary GPyTorch one.


# %%
def build():
    drift = GPDrift(select_inducing_points(train, 32))
    marginal = TimeAwareMarginal(obs_dim=2, state_dim=2, hidden_size=32, refine=True)
    return GPSDE(drift, marginal, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))


model = build()

# %% [markdown]
# ## The loop
#
# `SDEMatchingELBO` stands where `VariationalELBO` would, and `collate` makes batches of records. The first batch
# gives the model its units, so the data need no standardising. The loss is in nats per row. In evaluation mode,
# held-out records give a figure of the same kind, and we keep the checkpoint at which it is lowest.

# %%
epochs, num_rows = 100, sum(map(len, train))
loader = DataLoader(train, batch_size=16, shuffle=True, collate_fn=collate)
validation = collate(held_out)
mll = SDEMatchingELBO(model.likelihood, model, num_data=num_rows)
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)

history = []
for epoch in range(1, epochs + 1):
    model.train()
    total = 0.0
    for batch in loader:
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        optimizer.step()
        total += loss.item() / len(loader)

    model.eval()
    with torch.no_grad():
        held_out_loss = -mll(model(validation), validation.values).item()
    if all(held_out_loss < earlier for _, earlier in history):
        torch.save(model.state_dict(), "best.pt")
    history.append((total, held_out_loss))
    if epoch % 20 == 0:
        print(f"epoch {epoch}: training loss {total:.2f}, held-out loss {held_out_loss:.2f}")

# %% [markdown]
# ## The law that it learned
#
# The `state_dict` holds the whole model, with its units and the names of its channels. We load the best one, and
# compare its drift with the truth along the held-out paths.

# %%
model = build()
model.load_state_dict(torch.load("best.pt", weights_only=True))
states = paths[:16, ::50].reshape(-1, 2)


def drift_error(model):
    return np.linalg.norm(model.predict_drift(states).mean.numpy() - law(states)) / np.linalg.norm(law(states))


print(f"relative error of the drift {drift_error(model):.2f}, noise {model.noise.sqrt().numpy().round(1)} mg/l")

record = held_out[0]
past = record[:10]
forecast = model.forecast(past, np.linspace(past.end, 10, 60), seed=0)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
left.plot(range(1, epochs + 1), history, label=["training", "held out"])
left.set(xlabel="epoch", ylabel="loss per row")
left.legend()
middle.plot(law(states), model.predict_drift(states).mean, ".", markersize=2)
middle.axline((0, 0), slope=1, color="black", linewidth=0.6)
middle.set(xlabel="true drift (mg/l per day)", ylabel="learned drift")
plotting.plot_prediction(forecast, record, channel="algae", label="forecast", ax=right)
figure.savefig("standard_loop.png")

# %% [markdown]
# The drift's error bars treat the states as known. Before you rely on them, call `calibrate(model, train)`, which adds
# the states' uncertainty.
#
# ## One term of a larger loss
#
# Gradients pass through the ELBO to whatever made the values, the controls or the doses. Suppose that the amount of
# food $c$ in a tank changes its growth by $g(c)$, and that we also have a few direct measurements of $g$. One network
# for $g$ can learn from both. Its output is the SDE's control, and the loss is the sum of two negative
# log-likelihoods, each divided by the same number of rows.

# %%
times, food = np.linspace(0, 6, 13), rng.uniform(0, 4, (32, 1))
growth = 2 * food / (0.5 + food)
masses = growth + (rng.uniform(0, 2, (32, 1)) - growth) * np.exp(-times) + rng.normal(0, 0.05, (32, 13))
assay_food = torch.tensor([[0.2], [4.0]])
assay = torch.distributions.Normal(2 * assay_food / (0.5 + assay_food), 0.05)

network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
known = gpytorch.means.LinearMean(2, torch.Size([1]), bias=False).requires_grad_(False)
known.weights.copy_(torch.tensor([[-1.0], [1.0]]))  # the drift is g - x, plus a GP for what that misses
drift = GPDrift(2 * torch.rand(12, 2), num_tasks=1, mean_module=known)
drift.covar_module.outputscale = 0.05
tanks = GPSDE(drift, TimeAwareMarginal(1, 1, hidden_size=16, refine=True), gpytorch.likelihoods.GaussianLikelihood())
mll = SDEMatchingELBO(tanks.likelihood, tanks, num_data=masses.size)
optimizer = torch.optim.Adam([*tanks.parameters(), *network.parameters()], lr=0.03)

for _ in range(3 * epochs):
    controls = network(torch.tensor(food).float())
    batch = collate(
        [TimeSeries(times, mass, control.expand(13, 1)) for mass, control in zip(masses, controls, strict=True)]
    )
    loss = -mll(tanks(batch), batch.values) - assay.log_prob(network(assay_food)).sum() / masses.size
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
print(f"g(1) = {network(torch.ones(1)).item():.2f}; the truth is 1.33, and no assay measured it")

# %% [markdown]
# ## Under Lightning
#
# The flasks' model needs nothing special here either.


# %%
class Task(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.mll = SDEMatchingELBO(model.likelihood, model, num_data=num_rows)

    def training_step(self, batch):
        return -self.mll(self.mll.model(batch), batch.values)

    def validation_step(self, batch):
        self.log("held_out_loss", -self.mll(self.mll.model(batch), batch.values), batch_size=len(batch.values))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


model = build()
trainer = lightning.Trainer(max_epochs=epochs, logger=False, enable_progress_bar=False, enable_model_summary=False)
trainer.fit(Task(model), loader, DataLoader(held_out, batch_size=16, collate_fn=collate))
print(f"held-out loss {trainer.callback_metrics['held_out_loss']:.2f}, drift error {drift_error(model):.2f}")

# %% [markdown]
# The manual's page *Your own loop* tells what the first batch sets, and which other habits of GPyTorch carry over.
