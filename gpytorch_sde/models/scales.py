"""Bringing a user's drift and likelihood to the scale of the data, so that a fit does not depend on their units.

They work in the user's units, while GPyTorch's defaults and its jitter suit standardised ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from gpytorch import kernels, variational
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch import Tensor

from ..data.batch import Rows
from ..drift.features import is_scaled_rbf
from ..drift.gp_drift import GPDrift, default_lengthscale
from ..drift.strategies import base_strategy, inducing_points, scale_jitter
from ..likelihoods.gaussian import is_gaussian
from ..numerics.constraints import has_transform, is_scale, shift_parameter
from ..numerics.failures import may_fail
from ..numerics.modules import without_caches
from .units import NOISE_FLOOR

if TYPE_CHECKING:
    from .gpsde import GPSDE

_FAR_OFF = 100.0  # a ratio of variances
_DEFAULT_NOISE_FLOOR = 1e-4  # GPyTorch's


def _assign(module: torch.nn.Module, name: str, value: Tensor, where: Tensor | bool = True) -> None:
    """Set a constrained parameter, where its constraint allows that value."""
    parameter = getattr(module, f"raw_{name}")
    raw = getattr(module, f"raw_{name}_constraint").inverse_transform(value.expand_as(parameter))
    parameter.copy_(raw.where(raw.isfinite() & where, parameter))


def _is_open(module: torch.nn.Module, name: str) -> Tensor:
    """Which entries of a parameter are learned and still at GPyTorch's default."""
    parameter = getattr(module, f"raw_{name}")
    return (parameter == 0) & parameter.requires_grad


def _kernel_inputs(drift: Any) -> Tensor:
    """The inducing points as ``forward`` hands them to its kernel, with zeros in the columns that it does not read."""
    covariance = drift.forward(inducing_points(drift)).lazy_covariance_matrix
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return inducing_points(drift)
    points, active = covariance.x1, covariance.kernel.active_dims
    if active is None:
        return points
    return points.new_zeros(*points.shape[:-1], int(active.max()) + 1).index_copy(-1, active.to(points.device), points)


def _start_lengthscales(drift: torch.nn.Module) -> None:
    """Start those that were never set at the spread of what their kernels read."""
    points = _kernel_inputs(drift)
    for kernel in drift.modules():
        if (
            isinstance(kernel, kernels.Kernel)
            and kernel.has_lengthscale
            and kernel.is_stationary
            and not isinstance(kernel, kernels.PeriodicKernel)
        ):
            read = points if kernel.active_dims is None else points[..., kernel.active_dims.to(points.device)]
            own = default_lengthscale(read)
            own = own if kernel.raw_lengthscale.size(-1) == len(own) else own.log().mean().exp()
            _assign(kernel, "lengthscale", own, _is_open(kernel, "lengthscale"))


def _on_a_log_scale(kernel: kernels.ScaleKernel) -> bool:
    """Whether the lengthscales are as in ``GPDrift``'s own kernel, where a raw value of zero is no default."""
    return has_transform(kernel.base_kernel.raw_lengthscale_constraint, torch.exp)


def _amplitudes(kernel: torch.nn.Module) -> list[tuple[kernels.Kernel, str]]:
    """For each term of a kernel that has one, the parameter that it is proportional to."""
    if isinstance(kernel, kernels.AdditiveKernel):
        return [entry for term in kernel.kernels for entry in _amplitudes(term)]
    if isinstance(kernel, kernels.ProductKernel):
        return next((entries for factor in kernel.kernels if (entries := _amplitudes(factor))), [])
    if isinstance(kernel, kernels.ScaleKernel):
        return [(kernel, "outputscale")]
    return [(kernel, "variance")] if isinstance(kernel, kernels.LinearKernel) else []


def _start_amplitudes(model: GPSDE, target: Tensor) -> None:
    """Start the prior variance of each output at ``target``, if it was never set or is far from that."""
    drift = model.drift
    if isinstance(wrapper := drift.variational_strategy, variational.LMCVariationalStrategy):
        mixed = wrapper.lmc_coefficients.square().flatten(0, -2).sum(0)
        if wrapper.lmc_coefficients.requires_grad:
            wrapper.lmc_coefficients.mul_((target / mixed / target.log().mean().exp()).sqrt())
            mixed = wrapper.lmc_coefficients.square().flatten(0, -2).sum(0)
        target = (target / mixed).log().mean().exp()
    features = _kernel_inputs(drift)
    # Beside known physics, a small GP is meant to be small.
    alone = isinstance(getattr(drift, "mean_module", None), ZeroMean | ConstantMean)
    for kernel, name in _amplitudes(getattr(drift, "covar_module", drift)):
        value = getattr(kernel, name)
        factor = target / kernel(features, diag=True).mean(-1)
        factor = factor.view_as(value) if factor.numel() == value.numel() else factor.log().mean().exp()
        off = (factor < 1 / _FAR_OFF) | ((factor > _FAR_OFF) & alone)
        _assign(
            kernel, name, value * factor, _is_open(kernel, name) | (off & getattr(kernel, f"raw_{name}").requires_grad)
        )


@torch.no_grad()
def scale_drift(model: GPSDE, rates: Tensor, keep_chosen: bool = False) -> None:
    """Start a user's drift at the scale of ``rates``, the standardised ``n x D`` velocities of the states.

    :param keep_chosen: Keep an amplitude that the user set, even if it is far from that scale.
    """
    drift, target = model.drift, (rates * model.scaling.drift_unit).square().mean(0).clamp_min(1e-300)
    if not (isinstance(drift, GPDrift) and is_scaled_rbf(drift.covar_module) and _on_a_log_scale(drift.covar_module)):
        _start_lengthscales(drift)
    if isinstance(mean := getattr(drift, "mean_module", None), LinearMean):
        for parameter in mean.parameters():  # which starts at random, and in units of its own
            parameter.mul_(
                not parameter.requires_grad or mean(inducing_points(drift)).square().mean() < _FAR_OFF * target.mean()
            )
    before = drift.forward(inducing_points(drift)).lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).mean(-1)
    if not keep_chosen or amplitude_is_default(model):
        _start_amplitudes(model, target)
    scale_jitter(drift)
    after = drift.forward(inducing_points(drift)).lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).mean(-1)
    if isinstance(strategy := base_strategy(drift), variational.UnwhitenedVariationalStrategy) and not torch.equal(
        before, after
    ):
        basis = model.system().drift  # Its q(u) is in the prior's old units.
        if basis.distribution is not None and all(
            parameter.requires_grad for parameter in strategy.variational_parameters()
        ):
            basis.store(
                torch.zeros_like(basis.weights), torch.eye(basis.features.size).to(rates).expand_as(basis.weight_root)
            )
    without_caches(drift)


@torch.no_grad()
def take_statistics(drift: torch.nn.Module, points: Tensor) -> None:
    """Let layers that scale their batch see ``n x d`` inputs from the data, since the fit holds them as they are."""
    modes = [(layer, layer.training) for layer in drift.modules()]
    inducing = inducing_points(drift)
    try:
        drift.train().forward(torch.cat([inducing, points.expand(*inducing.shape[:-2], -1, -1)], -2))  # type: ignore[operator]
    finally:
        for layer, mode in modes:
            layer.training = mode


@torch.no_grad()
def scale_likelihood(model: GPSDE, variance: Tensor) -> None:
    """Start a user's likelihood that adds noise at this standardised variance per channel."""
    likelihood, own = model.likelihood, variance * model.scaling.values.scale.square()
    scales = [
        (name, parameter, constraint)
        for name, parameter, constraint in likelihood.named_parameters_and_constraints()
        if parameter.requires_grad
    ]
    known = [entry for entry in scales if entry[0].endswith(("raw_noise", "raw_task_noises")) and entry[2] is not None]
    factor = getattr(likelihood, "task_noise_covar_factor", None)
    if factor is not None and factor.requires_grad:
        factor.mul_(0.1).add_(torch.eye(*factor.shape[-2:]).to(factor))  # GPyTorch's random one may be singular.
        factor.mul_((own / 2 / likelihood.task_noise_covar.diagonal()).sqrt()[:, None])
    for _, parameter, constraint in known:
        if is_scale(constraint) and abs(float(constraint.lower_bound.max()) / _DEFAULT_NOISE_FLOOR - 1) < 1e-6:
            constraint.lower_bound.fill_(NOISE_FLOOR * float(model.scaling.values.scale.square().min()))
        value = (
            own.view_as(parameter)
            if parameter.numel() == len(own)
            else own.min()
            if len(known) > 1
            else own.log().mean().exp()
        )
        raw = constraint.inverse_transform(constraint.lower_bound + value)
        parameter.copy_(raw.where(raw.isfinite(), parameter))
    if not known and not is_gaussian(likelihood):
        _search_scale(model, [entry[1:] for entry in scales], variance)


def _search_scale(model: GPSDE, parameters: list[tuple[Tensor, object]], variance: Tensor) -> None:
    """Of a likelihood's parameters, move the one that alone can best suit Gaussian errors of this variance."""
    errors = torch.special.ndtri(torch.linspace(0.05, 0.95, 10).to(variance))[:, None] * variance.sqrt()
    observations = model.system().observations
    best: tuple[float, Any, Any] = (-torch.inf, None, None)

    def fit() -> float:
        with may_fail("a trial value of the likelihood's scale"):
            return float(
                observations.log_densities(Rows(errors), torch.zeros_like(errors)[None]).sum().nan_to_num(-torch.inf)
            )
        return -torch.inf

    for parameter, constraint in parameters:
        start = parameter.clone()
        for step in torch.arange(-60, 60.5, 0.5).tolist():
            shift_parameter(parameter, constraint, torch.full_like(parameter, step))
            for value in (
                (parameter.clone(), start * torch.tensor(step).exp()) if constraint is None else (parameter.clone(),)
            ):
                parameter.copy_(value)
                best = max(best, (fit(), parameter, value), key=lambda entry: entry[0])
            parameter.copy_(start)
    if best[1] is not None:
        best[1].copy_(best[2])


def amplitude_is_default(model: GPSDE) -> bool:
    """Whether the kernel has an amplitude, and every one is learned and was never set."""
    amplitudes = _amplitudes(getattr(model.drift, "covar_module", model.drift))
    return bool(amplitudes) and all(_is_open(kernel, name).all() for kernel, name in amplitudes)


def noise_is_default(likelihood: torch.nn.Module) -> bool:
    """Whether every raw parameter of a likelihood's noise is learned and was never set."""
    raw = [parameter for name, parameter in likelihood.named_parameters() if name.endswith(("noise", "noises"))]
    return bool(raw) and all(parameter.requires_grad and not parameter.any() for parameter in raw)


@contextmanager
def follow_inducing_points(drift: Any) -> Iterator[None]:
    """While the inducing points are moved, let lengthscales that ``GPDrift`` took from the old ones go with them."""
    kernel: Any = getattr(drift, "covar_module", None)
    default, follows = default_lengthscale(inducing_points(drift)), False
    if is_scaled_rbf(kernel) and kernel.base_kernel.raw_lengthscale.requires_grad:
        own = kernel.base_kernel.lengthscale
        follows = own.size(-1) == default.size(-1) and torch.allclose(own, default, rtol=1e-4)
    yield
    if follows:
        kernel.base_kernel.lengthscale = default_lengthscale(inducing_points(drift))
