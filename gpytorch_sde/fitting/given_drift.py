"""Preparing a drift that the user gave for second-order steps."""

from __future__ import annotations

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import posterior_drift
from ..models.gpsde import GPSDE
from .newton import FAILURES
from .ranks import Share

_ITERATIONS = 30
_FAR_OFF = 100.0  # a ratio of variances


@torch.no_grad()
def start_outputscale(model: GPSDE, share: Share, paths: list[GaussMarkov]) -> None:
    """Start a learned output scale at the size of the paths' rates of change, if it is far from that.

    GPyTorch's default suits standardised data, and a user's drift works in the user's units.
    """
    kernel = getattr(model.drift, "covar_module", None)
    if not isinstance(kernel, ScaleKernel) or not (kernel.is_stationary and kernel.raw_outputscale.requires_grad):
        return
    rates = share.gather(torch.cat([path.node_rate.flatten(0, 1) for path in paths]))
    target, present = (rates * model.scaling.drift_unit).square().mean(0), kernel.outputscale
    target = target if target.shape == present.shape else target.mean().expand_as(present)
    off = present > _FAR_OFF * target
    # Beside known physics, a small GP is meant to be small.
    if isinstance(getattr(model.drift, "mean_module", None), ZeroMean | ConstantMean):
        off = off | (target > _FAR_OFF * present)
    raw = kernel.raw_outputscale_constraint.inverse_transform(target)
    kernel.raw_outputscale.copy_(raw.where(off & raw.isfinite(), kernel.raw_outputscale))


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
