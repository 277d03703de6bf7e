# %% [markdown]
# # Your own equations
#
# You have a table, and two equations that you half believe. You want the rates with their errors, to know what the
# equations leave out, and a forecast.
#
# The table is simulated. Its prey also compete for food, which the textbook's predator-prey equations do not say.

# %%
import numpy as np
import pandas as pd
from scipy.integrate import odeint

from gpytorch_sde import Equations, TimeSeries, fit_gpsde, plotting

years = np.linspace(0, 30, 120)
truth = odeint(lambda x, _: [x[0] * (0.9 - 0.04 * x[1] - 0.004 * x[0]), x[1] * (0.02 * x[0] - 0.6)], [90, 4], years)
table = pd.DataFrame(np.random.default_rng(0).normal(truth, 1.0), columns=["hare", "lynx"]).assign(year=years)

# %% [markdown]
# ## The rates
#
# The keys are the states, named after the table's columns. Every other name gets a rough start.

# %%
series = TimeSeries.from_frame(table, time="year")
law = Equations({"hare": "a*hare - b*hare*lynx", "lynx": "d*hare*lynx - c*lynx"}, a=0.5, b=0.02, c=1.0, d=0.03)
model = fit_gpsde(series, equations=law, progress=False)
print(model.candidates[0].reason)
print(model.estimates())

# %% [markdown]
# ## What is missing
#
# The fit kept a GP beside the equations, so they are not enough, and the table describes a wrong law: `a` is far from
# the true 0.9, and the hares' noise is read as diffusion. In their drift the GP bends downward as they multiply, like a
# term in their square.

# %%
plotting.plot_correction(model, state="hare", through=[30, 19]).figure.savefig("what_the_equations_miss.png", dpi=110)

# %% [markdown]
# ## A better law, and a forecast
#
# With that term written in, no GP is needed.

# %%
text = {"hare": "a*hare - b*hare*lynx - e*hare**2", "lynx": "d*hare*lynx - c*lynx"}
model = fit_gpsde(series, equations=Equations(text, a=0.5, b=0.02, c=1.0, d=0.03, e=0.001), progress=False)
print(model.candidates[0].reason)
print(model.equations)
print(model.forecast(series, [32, 34, 36], seed=0).to_frame()[["hare", "hare_stddev", "lynx", "lynx_stddev"]].round(1))
