# %% [markdown]
# # Your own GP as the drift
#
# Any `ApproximateGP` with one output per state is a drift, with no change to its class. So everything that
# GPyTorch offers for saying what you know applies here: means, kernels, priors and constraints.
#
# The system is a pendulum with angle $\theta$ and velocity $\omega$:
#
# $$d\theta = \omega\,dt + 0.05\,dW_1, \qquad d\omega = \big(-k \sin\theta + r(\omega)\big)\,dt + 0.2\,dW_2.$$
#
# We know the form of gravity but not its strength $k$, and of the friction $r$ only that it depends on the
# velocity. The known physics becomes the GP's mean, and the GP learns the friction.

# %%

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import torch

from gpytorch_sde import (
    GPSDE,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeSeries,
    collate,
    fit_gpsde,
    plotting,
    select_inducing_points,
)

rng = np.random.default_rng(0)
torch.manual_seed(0)

# %% [markdown]
# ## The data
#
# The pendulum is released several times, with $k = 4$. Its friction is dry at low speeds, plus air drag.


# %%
def friction(velocity):
    return -0.4 * np.tanh(3 * velocity) - 0.08 * velocity * abs(velocity)


records, step, diffusion = [], 0.002, [0.05, 0.2]
for release in np.linspace(-2.6, 2.6, 8):
    path = [np.array([release, 0.0])]
    for kick in rng.normal(0, diffusion, (3000, 2)) * step**0.5:
        angle, velocity = path[-1]
        path.append(path[-1] + step * np.array([velocity, -4 * np.sin(angle) + friction(velocity)]) + kick)
    rows = rng.choice(len(path), 40, replace=False)
    values = rng.normal(np.array(path)[rows], 0.05)
    records.append(TimeSeries(step * rows, values, value_names=["angle", "velocity"]))

# %% [markdown]
# ## Known physics as the mean
#
# A mean with two outputs maps `... x n x 2` inputs to `2 x n` values. Its parameters are learned with all the
# others. We start $k$ at a rough guess.


# %%
class Gravity(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, x):
        angle, velocity = x.expand(2, *x.shape[-2:]).unbind(-1)
        return torch.stack([velocity[0], -self.strength * angle[1].sin()])


# %% [markdown]
# ## An ordinary multitask GP
#
# Nothing in this class comes from `gpytorch_sde`. Its Matérn kernel reads the velocity alone, so the GP
# cannot imitate gravity, and that is what makes $k$ identifiable. The inducing values have natural
# parameters.


# %%
class Pendulum(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points):
        outputs = torch.Size([2])
        distribution = gpytorch.variational.NaturalVariationalDistribution(len(inducing_points), outputs)
        strategy = gpytorch.variational.VariationalStrategy(
            self, inducing_points, distribution, learn_inducing_locations=False
        )
        super().__init__(gpytorch.variational.IndependentMultitaskVariationalStrategy(strategy, num_tasks=2))
        self.mean_module = Gravity()
        matern = gpytorch.kernels.MaternKernel(nu=2.5, active_dims=[1], batch_shape=outputs)
        self.covar_module = gpytorch.kernels.ScaleKernel(matern, batch_shape=outputs)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


# %% [markdown]
# ## In one call
#
# `fit_gpsde` trains the drift in place and learns the diffusion and the noise around it. A module that you
# pass in works in the units of your data, so `strength` can be read as it is.

# %%
inducing_points = select_inducing_points(records, 24)
model = fit_gpsde(records, drift=Pendulum(inducing_points))
print(model)

# %% [markdown]
# ## With natural gradients
#
# The objective has GPyTorch's scale, so `gpytorch.optim.NGD` works as it does for any variational GP: natural
# steps for the inducing values, and Adam for the rest. `SmoothingMarginal` has no parameters. It finds the
# best states anew at each call. This time we treat the diffusion and the noise as known.

# %%
likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False)
likelihood.task_noises = torch.full((2,), 0.05**2)
likelihood.requires_grad_(False)
marginal = SmoothingMarginal(tolerance=1e-3)
by_hand = GPSDE(Pendulum(inducing_points).double(), marginal, likelihood, diffusion=diffusion)

batch, num_data, steps = collate(records), sum(map(len, records)), 25
mll = SDEMatchingELBO(likelihood, by_hand, num_data)
natural = gpytorch.optim.NGD(by_hand.variational_parameters(), num_data=num_data, lr=0.5)
adam = torch.optim.Adam(by_hand.hyperparameters(), lr=0.15, betas=(0.7, 0.9))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)

for i in range(1, steps + 1):
    by_hand.zero_grad()
    loss = -mll(by_hand(batch), batch.values)
    loss.backward()
    natural.step()
    adam.step()
    schedule.step()
    if i % 5 == 0:
        print(f"step {i}: loss {loss.item():.3f}, k = {by_hand.drift.mean_module.strength.item():.3f}")

# %% [markdown]
# ## What the GP found
#
# At an angle of zero gravity vanishes, so the drift of the velocity there is the friction. The band of the
# model from `fit_gpsde` also allows for the states being uncertain, which the standard loop's does not.

# %%
velocities = np.linspace(-4, 4, 200)
states = np.stack([np.zeros(200), velocities], -1)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for label, each in (("fit_gpsde", model), ("natural gradients", by_hand)):
    drift = each.predict_drift(states)
    mean, half = drift.mean[:, 1].numpy(), 1.96 * drift.stddev[:, 1].numpy()
    left.plot(velocities, mean, label=label)
    left.fill_between(velocities, mean - half, mean + half, alpha=0.2, linewidth=0)
left.plot(velocities, friction(velocities), "k--", linewidth=1, label="truth")
left.set(xlabel="velocity", ylabel="friction")
left.legend()
plotting.plot_phase_portrait(model, bounds=[[-4, -4.5], [4, 4.5]], ax=right)
figure.savefig("own_drift.png")

# %% [markdown]
# The saddles are the upright pendulum. No record reached them: they come from the physics in the mean, which
# holds where a GP alone would know nothing. The friction has no such help: at speeds that the pendulum
# hardly reached, it falls back toward the prior.
