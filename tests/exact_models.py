"""Models whose drift is given, with no GP variance to speak of."""

import gpytorch
import numpy as np
import torch

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, SmoothingMarginal, collate


class FitArguments(gpytorch.means.Mean):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x.reshape(-1, *x.shape[-2:])[0]).mT


def exact_model(function, dim, diffusion, noise, controls=0, marginal=None, **options):
    points = 4 * torch.quasirandom.SobolEngine(dim + controls).draw(4).double() - 2
    drift = GPDrift(points, dim, mean_module=FitArguments(function))
    drift.covar_module.outputscale = 1e-20
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive()).double()
    likelihood.noise = torch.tensor(noise, dtype=torch.float64)
    return GPSDE(drift, marginal or SmoothingMarginal(), likelihood, diffusion, **options)


def linear_model(sde, **options):
    matrix = torch.tensor(np.asarray(sde.matrix))
    return exact_model(lambda x: x @ matrix.T, len(matrix), sde.diffusion, sde.noise, emission=sde.emission, **options)


def bound(model, records):
    batch = collate(records)
    rows = len(batch.values)
    return rows * SDEMatchingELBO(model.likelihood, model, rows)(model(batch), batch.values)
