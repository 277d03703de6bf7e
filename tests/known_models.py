"""Models whose drift is known, built without fitting."""

import gpytorch
import torch

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal


class FunctionMean(gpytorch.means.Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x).mT


def double_well(x):
    return x - x**3


def duffing(inputs):
    """Twin wells, tilted by a control if there is one."""
    x, v = inputs[..., 0], inputs[..., 1]
    return torch.stack([v, x - x**3 - 0.5 * v + inputs[..., 2:].sum(-1)], -1)


def known_model(drift, states, controls=0, *, stddev=1e-4, lengthscale=1.0, reach=1.6, diffusion=0.3):
    """``drift`` plus a GP at its prior, with noise of stddev 0.1.

    As in a fitted model, the parts work in units that are far from the user's.
    """
    size = states + controls
    shift, scale, tick = torch.linspace(0.3, -0.7, size).double(), torch.linspace(2, 0.4, size).double(), 0.25
    points = reach * (2 * torch.quasirandom.SobolEngine(size).draw(16).double() - 1)
    mean = FunctionMean(lambda z: drift(shift + scale * z) * tick / scale[:states])
    gp = GPDrift((points - shift) / scale, states, mean_module=mean)
    gp.covar_module.outputscale = (stddev * tick / scale[:states]) ** 2
    gp.covar_module.base_kernel.lengthscale = lengthscale / scale
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(states, has_global_noise=False).double()
    likelihood.task_noises = (0.1 / scale[:states]) ** 2
    model = GPSDE(gp, SmoothingMarginal(), likelihood)
    model.scaling.states.set(shift[:states], scale[:states])
    model.scaling.values.set(shift[:states], scale[:states])
    model.scaling.controls.set(shift[states:], scale[states:])
    model.scaling.time.set(0.0, tick)
    model.diffusion = [diffusion] * states
    return model.eval()
