"""What ``print(model)`` shows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import gpytorch
import torch
from torch import Tensor

from ..drift.basis import DriftBasis, inducing_points
from ..drift.features import OpaqueFeatures, SquaredExponentialFeatures
from ..drift.means import AffineMean

if TYPE_CHECKING:
    from .gpsde import GPSDE

_MOST_NUMBERS = 8  # on one line; of more, only the range is shown


def state_names(model: GPSDE) -> tuple[str, ...]:
    """The channels' names if the states are observed directly, and else ``x0``, ``x1``, ..."""
    if model.value_names and type(model.emission) is torch.nn.Identity:
        return model.value_names
    return tuple(f"x{d}" for d in range(model.state_dim))


def _control_names(model: GPSDE) -> tuple[str, ...]:
    return model.control_names or tuple(f"c{u}" for u in range(model.control_dim))


def _numbers(values: Tensor, names: Sequence[str] | None = None) -> str:
    flat = values.flatten().tolist()
    if len(flat) > _MOST_NUMBERS:
        return f"{len(flat)} values from {min(flat):.3g} to {max(flat):.3g}"
    labels = [f"{name} " for name in names] if names else [""] * len(flat)
    return ", ".join(f"{label}{value:.3g}" for label, value in zip(labels, flat, strict=True))


def _table(rows: Sequence[str], columns: Sequence[str], values: Iterable[Tensor]) -> list[str]:
    cells = [["", *columns]]
    cells += [[name, *(f"{x:.3g}" for x in row.tolist())] for name, row in zip(rows, values, strict=True)]
    first, *rest = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  " + row[0].ljust(first) + "".join(cell.rjust(size + 2) for cell, size in zip(row[1:], rest, strict=True))
        for row in cells
    ]


def _parameters(module: torch.nn.Module) -> list[str]:
    """A line for each parameter, with ``foo`` in place of ``raw_foo`` where there is such a property."""
    lines = []
    for name, parameter in module.named_parameters():
        path, _, own = name.rpartition(".")
        value = getattr(module.get_submodule(path), own.removeprefix("raw_"), None)
        if isinstance(value, Tensor):
            name = name.removesuffix(own) + own.removeprefix("raw_")
        lines.append(f"  {name}: {_numbers(value if isinstance(value, Tensor) else parameter)}")
    return lines if len(lines) <= _MOST_NUMBERS else [f"  {len(lines)} tensors of parameters"]


def _heading(model: GPSDE) -> list[str]:
    def counted(count: int, noun: str, names: Sequence[str] | None = None) -> str:
        listed = f" ({', '.join(names)})" if names and count <= _MOST_NUMBERS else ""
        return f"{count} {noun}{'s' * (count != 1)}{listed}"

    sizes = [counted(model.state_dim, "state"), counted(model.obs_dim, "channel", model.value_names)]
    if model.control_dim:
        sizes.append(counted(model.control_dim, "control", model.control_names))
    sizes.append(counted(inducing_points(model.drift).size(-2), "inducing point"))
    fit = "not fitted by fit_gpsde" if model.stop_reason is None else f"fit: {model.stop_reason}"
    if model.stop_reason is not None and model.history:
        fit += f", bound {model.history[-1]['bound']:.6g}"
    clock = "; time in seconds" if model.clock_time else ""
    return [f"GPSDE: {', '.join(sizes)}", f"{type(model.marginal).__name__}; {fit}{clock}"]


def _noise(model: GPSDE) -> list[str]:
    lines = [f"diffusion per sqrt(time): {_numbers(model.diffusion.norm(dim=-1), state_names(model))}"]
    if isinstance(model.likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood):
        return [*lines, "noise: known per observation"]
    if model._observations().gaussian:
        return [*lines, f"noise stddev: {_numbers(model.noise.sqrt(), model.value_names)}"]
    return [*lines, f"likelihood: {type(model.likelihood).__name__}", *_parameters(model.likelihood)]


def _time_scale(eigenvalue: complex) -> str:
    change = "no decay"
    if eigenvalue.real:
        change = f"{'decay' if eigenvalue.real < 0 else 'growth'} {1 / abs(eigenvalue.real):.3g}"
    return change + (f" with period {2 * math.pi / eigenvalue.imag:.3g}" if eigenvalue.imag else "")


def _linear_part(model: GPSDE, basis: DriftBasis) -> list[str]:
    scaling, names = model.scaling, state_names(model)
    slope = scaling.drift_unit[:, None] * basis.typical_jacobian() / scaling.states.scale
    lines = ["linear part (the drift's average slope where the data lie):"]
    lines += _table([f"d{name}/dt" for name in names], names, slope)
    if slope.isfinite().all():
        values = sorted(torch.linalg.eigvals(slope).tolist(), key=lambda value: abs(value.real))
        lines.append("  time scales: " + "; ".join(_time_scale(value) for value in values if value.imag >= 0))
    return lines


def _gp(model: GPSDE, basis: DriftBasis) -> list[str]:
    scaling, features, names = model.scaling, basis.features, state_names(model)
    rows, mean = [f"d{name}/dt" for name in names], getattr(model.drift, "mean_module", None)
    lines = []
    if isinstance(mean, torch.nn.Module) and not isinstance(mean, AffineMean) and (own := _parameters(mean)):
        lines = [f"GP mean: {type(mean).__name__}", *own]
    if isinstance(features, OpaqueFeatures):
        lines.append(f"GP: {type(model.drift).__name__}")
    else:
        variance = features.covariances(features.inducing.double().flatten(0, -2))[2].mean(-1)
        amplitude = (variance[:, None] * basis.mix.square()).sum(0).sqrt() * scaling.drift_unit
        if isinstance(features, SquaredExponentialFeatures) and len(features.lengthscale) in (1, len(rows)):
            unit = torch.cat([scaling.states.scale, scaling.controls.scale])
            lengths = features.lengthscale[:, 0] * (torch.ones_like(unit) if scaling.user_drift else unit)
            if features.num_latents == len(rows):
                table = torch.cat([amplitude[:, None], lengths.expand(len(rows), -1)], -1)
                columns = ["amplitude", *names, *_control_names(model)]
                return [*lines, "GP amplitude, and lengthscale in each input:", *_table(rows, columns, table)]
        lines.append(f"GP amplitude: {_numbers(amplitude, rows)}")
    for kernel in model.drift.modules():
        if isinstance(kernel, gpytorch.kernels.Kernel) and kernel.has_lengthscale:
            lines.append(f"  {type(kernel).__name__} lengthscales: {_numbers(kernel.lengthscale)}")
    return lines


def summarize(model: GPSDE) -> str:
    """A few lines on what the model has learned, in the user's units."""
    title, *lines = _heading(model)
    try:
        with model._predicting() as system, torch.no_grad():
            lines += [*_noise(model), *_linear_part(model, system.drift), *_gp(model, system.drift)]
    except (RuntimeError, ValueError) as error:  # a model is often printed because something has gone wrong
        lines.append(f"The parameters cannot be evaluated: {error}")
    return "\n  ".join([title, *lines])
