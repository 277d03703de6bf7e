"""What the posterior of the parameters says of the diffusion, the noise, the gains and the emission."""

from __future__ import annotations

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..equations.adapters import borrowed
from ..marginals.system import System
from ..numerics import stacks
from ..parts.posterior import skewed_factor

_NOTICEABLE = 0.2  # the standard deviation of the logarithm of the noise over the diffusion


def _borrowed(system: System, part: str) -> list[str]:
    """Return the prefix of a law's parameters if this part of the model reads any of them."""
    return ["drift.mean_module"] if borrowed(getattr(system.sensitivity.model, part)) else []


def inflation(system: System) -> float:
    """Return the factor by which learned variances exceed their estimates."""
    factor = system.sensitivity.posterior.get("inflation")
    return 1.0 if factor is None else float(factor)


@torch.no_grad()
def diffusion_root(system: System, x: Tensor | None = None, inputs: Tensor | None = None) -> Tensor | None:
    """Return a root (``D x ... x k``) of the covariance of each state's log variance rate, or None if that is known.

    :param x: Standardised states (``S x ...``), with ``inputs``. By default it is the average over the data's region.
    """
    model, dim, controls = system.sensitivity.model, system.reader.state_dim, system.reader.layout.control_dim
    if system.variation is None:
        return system.sensitivity("diffusion_module", lambda: model.diffusion_module().diagonal().log())
    if x is None or inputs is None:
        covariance = system.variation.at(system.drift.inducing_inputs()[: dim + controls])
        return system.sensitivity(
            ("diffusion_module", *_borrowed(system, "diffusion_module")),
            lambda: stacks.diagonal(covariance()).mean(-1).log(),
        )
    covariance = system.variation.at(torch.cat([x[:dim], inputs[:controls].expand(-1, *x.shape[1:])]).flatten(1))
    return system.sensitivity(
        ("diffusion_module", *_borrowed(system, "diffusion_module")),
        lambda: stacks.diagonal(covariance()).log().view(dim, *x.shape[1:]),
    )


@torch.no_grad()
def noise_root(system: System) -> Tensor | None:
    """Return a root (``P x k``) of the covariance of each channel's log noise variance, or None if that is known."""

    def log_variance() -> Tensor:
        noise = system.observations.noise(None, 1)[0]
        return (noise if noise.dim() == 1 else noise.diagonal()).log()

    if not system.observations.gaussian or hasattr(system.observations.likelihood, "second_noise_covar"):
        return None
    return system.sensitivity("likelihood", log_variance)


def path_noise_scales(system: System, draws: Tensor) -> Tensor | None:
    """Return the factor on each state's noise (``S x N``) for ``k x N`` standard normal draws, or None for one."""
    if (root := diffusion_root(system)) is None:
        return None
    scales = (inflation(system) * skewed_factor(root @ draws)).sqrt()
    return torch.nn.functional.pad(scales, (0, 0, 0, system.size - len(scales)), value=1.0)


@torch.no_grad()
def path_impulse_gains(system: System, draws: Tensor) -> Tensor:
    """Return the impulses' gain of each path (``S x J x N``, or what broadcasts to it)."""
    gain, extensions = system.impulse_gain[..., None], system.sensitivity.model.extensions
    root = system.sensitivity("extensions", lambda: extensions.matrix("jump")) if gain.numel() else None
    return (
        gain if root is None else gain + torch.nn.functional.pad(root @ draws, (0, 0, 0, 0, 0, len(gain) - len(root)))
    )


def output_changes(system: System, paths: Tensor, regressors: Tensor | None, draws: Tensor) -> Tensor | float:
    """Return what each path's own emission and output gains add to its standardised outputs (``N x T x P``)."""
    observations, extensions = system.observations, system.sensitivity.model.extensions
    change: Tensor | float = 0.0
    if (
        root := system.sensitivity(("emission", *_borrowed(system, "emission")), lambda: observations.emit(paths))
    ) is not None:
        change = torch.einsum("ptnk,kn->ntp", root, draws)
    if regressors is not None and observations.offsets is not None:
        root = system.sensitivity("extensions", lambda: extensions.matrix("output"))
        change = change if root is None else change + torch.einsum("pwk,wt,kn->ntp", root, regressors, draws)
    return change


def neighbouring_systems(system: System) -> list[System]:
    """Return the systems whose noise over diffusion is one standard deviation higher and lower, or none if it is clear.

    Of all that is uncertain, that ratio moves the smoothed states most: it says how far to trust each value.
    """
    noise, diffusion = noise_root(system), diffusion_root(system)
    if noise is None:
        return []
    directions = torch.nn.functional.normalize(noise, dim=-1)
    if (noise.norm(dim=-1) < _NOTICEABLE).all():
        return []
    systems = []
    for sign in (1.0, -1.0):
        observations = copy.copy(system.observations)
        observations.noise_factor = inflation(system) * skewed_factor(sign * noise.norm(dim=-1))
        draw = sign * torch.nn.functional.normalize(directions.sum(0), dim=0)[:, None]
        scales = None if diffusion is None else path_noise_scales(system, draw)
        changed = system.diffusion if scales is None or system.variation else system.diffusion * scales * scales.mT
        systems.append(replace(system, observations=observations, diffusion=changed))
    return systems
