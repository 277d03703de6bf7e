# %% [markdown]
# # Order from noise
#
# A school of fish is aligned most of the time, to the left or to the right. That looks like two wells of a force. But a
# system also lingers wherever its noise is weak. Here the alignment $x$ has a drift that pulls it toward disorder, and
# noise that fades as the school aligns:
#
# $$dx = -0.1\,x\,dt + (0.15 + 0.45\,e^{-4 x^2})\,dW.$$

# %%
import matplotlib.pyplot as plt
import numpy as np

from gpytorch_sde import TimeSeries, fit_gpsde, fixed_points, plotting

rng, step, path = np.random.default_rng(0), 0.005, [0.0]
for kick in rng.normal(0, step**0.5, 60_000):
    x = path[-1]
    path.append(x - 0.1 * x * step + (0.15 + 0.45 * np.exp(-4 * x**2)) * kick)
times = step * np.arange(len(path))[::20]
series = TimeSeries(times, rng.normal(path[::20], 0.02), value_names=["alignment"])

# %% [markdown]
# ## Force or noise?
#
# With a constant diffusion, only the drift can explain why the values gather on either side, so it gets wells that do
# not
# exist. The default fit sees that the size of its errors depends on the state, and tries a diffusion that does too.

# %%
constant = fit_gpsde(series, diffusion="constant", progress=False)
model = fit_gpsde(series, progress=False)
print(model.candidates)
print(f"{len(fixed_points(constant))} equilibria under a constant diffusion, and else:", *fixed_points(model))

# %% [markdown]
# The drift is straight, with one equilibrium at disorder. The order comes from the diffusion. The truth is dashed.

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
left.hist(series.values[:, 0], bins=40)
left.set(xlabel="alignment", ylabel="rows")
grid = np.linspace(-1, 1, 100)
plotting.plot_drift(model, bounds=[-1, 1], ax=middle).plot(grid, -0.1 * grid, "k--")
plotting.plot_diffusion(model, bounds=[-1, 1], ax=right).plot(grid, 0.15 + 0.45 * np.exp(-4 * grid**2), "k--")
figure.savefig("order_from_noise.png", dpi=110)
