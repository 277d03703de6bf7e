"""A start for a q(u) that has no closed form, because the drift's strategy is not understood."""

from __future__ import annotations

import torch
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import posterior_drift
from ..models.gpsde import GPSDE
from .newton import FAILURES
from .ranks import Share

_ITERATIONS = 30


def start_posterior(model: GPSDE, share: Share, paths: list[GaussMarkov]) -> None:
    """Fit an opaque drift's variational parameters to the paths, by L-BFGS.

    Under a q(u) that is still the prior, the quickest way to raise the bound is to switch the GP off.
    """
    parameters = [parameter for parameter in model.drift.variational_parameters() if parameter.requires_grad]
    if not parameters or model._system().drift.distribution is not None:
        return

    def with_gradient(value: Tensor) -> list[Tensor]:
        gradients = torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
        return [value.detach(), *gradients]

    def cost() -> Tensor:
        system = model._system()

        @torch.enable_grad()
        def dynamics(path: GaussMarkov) -> list[Tensor]:
            knots, sigma, precision = path.knots, path.sigma, system.precision
            drift, trace = system.drift.mean_and_trace(sigma.points, knots.controls[:, :, None], precision)
            mismatch = posterior_drift(path) - drift
            squares = torch.linalg.vecdot(mismatch @ precision, mismatch) + trace
            return with_gradient(0.5 * (knots.weights * (squares @ sigma.weights)).sum())

        parts = zip(share.total(dynamics, paths), with_gradient(system.drift.kl_divergence()), strict=True)
        value, *gradients = (first + second for first, second in parts)
        if not value.isfinite():
            raise torch.linalg.LinAlgError("The bound is not finite.")
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient.contiguous()
        return value

    before = [parameter.detach().clone() for parameter in parameters]
    try:
        torch.optim.LBFGS(parameters, max_iter=_ITERATIONS, line_search_fn="strong_wolfe").step(cost)
    except FAILURES:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.data.copy_(value)
