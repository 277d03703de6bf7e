"""What ``print(model)`` shows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..drift.features import OpaqueFeatures, SquaredExponentialFeatures
from ..drift.means import AffineMean
from ..drift.strategies import inducing_points
from ..equations.equations import Equations
from ..marginals.system import System
from ..parts.base import listed
from ..prediction.predictor import predicting

Model = Any  # a GPSDE, whose methods call this module

_MOST_NUMBERS = 8  # on one line; of more, only the range is shown
_CLOCK_UNITS = ((31_557_600, "years"), (86_400, "days"), (3_600, "h"), (60, "min"), (1, "s"))


def _input_names(system: System) -> list[str]:
    """The drift's inputs after the states."""
    return system.reader.input_names + [f"effect{k}" for k in range(system.size - system.reader.state_dim)]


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
        lines.append(f"  {name}: {listed(value if isinstance(value, Tensor) else parameter)}")
    return lines if len(lines) <= _MOST_NUMBERS else [f"  {len(lines)} tensors of parameters"]


def _heading(model: Model) -> list[str]:
    def counted(count: int, noun: str, names: Sequence[str] | None = None) -> str:
        shown = f" ({', '.join(names)})" if names and count <= _MOST_NUMBERS else ""
        return f"{count} {noun}{'s' * (count != 1)}{shown}"

    sizes = [counted(model.state_dim, "state"), counted(model.obs_dim, "channel", model.value_names)]
    if model.control_dim:
        sizes.append(counted(model.control_dim, "control", model.control_names))
    if model.form is None or model.form.gp:
        sizes.append(counted(inducing_points(model.drift).size(-2), "inducing point"))
    fit = "not fitted by fit_gpsde" if model.stop_reason is None else f"fit: {model.stop_reason}"
    if model.form is not None and not model.form.gp and model.candidates and model.history:
        last = model.history[-1]  # Its bound holds the priors of a GP that is switched off.
        fit += f", log-likelihood {last['bound'] - last['log_prior']:.6g}"
    elif model.stop_reason is not None and model.history:
        fit += f", bound {model.history[-1]['bound']:.6g}"
    unit = model.scaling.rate_unit
    clock = "" if not model.clock_time else "; time in seconds" if unit == 1 else f"; rates per {_duration(unit, True)}"
    lines = [f"GPSDE: {', '.join(sizes)}", f"{type(model.marginal).__name__}; {fit}{clock}"]
    if model.form is not None and model.candidates:
        lines.append(f"form: {model.form}; of {len(model.candidates)} tried, {model.candidates[0].reason}")
    if model.form is not None and type(model.emission) is torch.nn.Linear and not model.scaling.user_emission:
        lines.append("states: hidden, in units of their own; smooth(series).state_mean gives their values")
    if model.form is not None and model.form.predictor:
        lines.append("It gave up evidence for better long forecasts: read it as a predictor more than as a law.")
    return lines


def _extensions(model: Model, system: System) -> list[str]:
    return [line for part in model.extensions if (line := part.summary(system.reader))]


def _noise(model: Model, system: System) -> list[str]:
    lines = [f"diffusion per sqrt(time): {listed(model.diffusion.norm(dim=-1), system.reader.state_names)}"]
    if system.variation is not None:
        lines[0] += " at a typical state; predict_diffusion tells how it varies"
    if model.state_dim == model.obs_dim > 1 and (below := model.diffusion.tril(-1)).any():
        unit = torch.nn.functional.normalize(model.diffusion, dim=-1)
        lines.append(f"correlation of the shocks: {listed((unit @ unit.mT)[below != 0])}")
    if isinstance(model.likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood):
        return [*lines, "noise: known per observation"]
    if system.observations.gaussian:
        return [*lines, f"noise stddev: {listed(model.noise.sqrt(), model.value_names)}"]
    return [*lines, f"likelihood: {type(model.likelihood).__name__}", *_parameters(model.likelihood)]


def _duration(length: float, clock_time: bool | None) -> str:
    """For clock times, which count seconds, in the largest unit that it fills."""
    units = [(size, name) for size, name in _CLOCK_UNITS if clock_time and length >= 0.99 * size]
    return f"{length / units[0][0]:.3g} {units[0][1]}" if units else f"{length:.3g}"


def _time_scale(eigenvalue: complex, clock_time: bool | None) -> str:
    change = "no decay"
    if abs(eigenvalue.real) > 1e-9 * abs(eigenvalue):
        change = f"{'decay' if eigenvalue.real < 0 else 'growth'} {_duration(1 / abs(eigenvalue.real), clock_time)}"
    return change + (f" with period {_duration(2 * math.pi / eigenvalue.imag, clock_time)}" if eigenvalue.imag else "")


def _linear_part(system: System) -> list[str]:
    scaling, names = system.reader.scaling, system.reader.state_names
    jacobian, copies = system.drift.typical_jacobian[: len(names), : len(names)], system.reader.state_copies
    slope = scaling.drift_unit[:, None] * jacobian * (jacobian.abs() > 1e-12) / scaling.states.scale
    if copies is not None:  # A copy has no dynamics of its own.
        own = copies.diagonal() != 0
        slope, names = slope[own][:, own], tuple(name for name, kept in zip(names, own, strict=True) if kept)
    lines = ["linear part (the drift's average slope where the data lie):"]
    if len(names) <= _MOST_NUMBERS:
        lines += _table([f"d{name}/dt" for name in names], names, slope + 0.0)
    if slope.isfinite().all():
        values = sorted(torch.linalg.eigvals(slope / scaling.rate_unit).tolist(), key=lambda value: abs(value.real))
        scales = (_time_scale(value, system.reader.clock_time) for value in values if value.imag >= 0)
        lines.append("  time scales: " + "; ".join(scales))
    return lines


def _gp(model: Model, system: System) -> list[str]:
    if system.affine:
        return ["GP: none, the drift is affine"]
    basis, scaling, features, names = system.drift, model.scaling, system.drift.features, system.reader.state_names
    rows, mean = [f"d{name}/dt" for name in names], getattr(model.drift, "mean_module", None)
    lines = []
    if isinstance(mean, Equations):
        lines = ["equations:", *(f"  {line}" for line in repr(mean).splitlines())]
    elif isinstance(mean, torch.nn.Module) and not isinstance(mean, AffineMean) and (own := _parameters(mean)):
        lines = [f"GP mean: {type(mean).__name__}", *own]
    if model.form is not None and not model.form.gp:
        return [*lines, "GP: none"]
    if isinstance(features, OpaqueFeatures):
        lines.append(f"GP: {type(model.drift).__name__}")
    else:
        variance = features(features.inducing.double().flatten(0, -2).mT).variance.mean(-1)
        amplitude = (variance[:, None] * basis.mix.square()).sum(0)[: len(names)].sqrt() * scaling.drift_unit
        if isinstance(features, SquaredExponentialFeatures) and len(features.lengthscale) in (1, len(rows)):
            unit = torch.cat([scaling.states.scale, scaling.controls.scale])
            lengths = features.lengthscale[..., 0].expand(-1, features.inducing.size(-1)).clone()
            if not scaling.user_drift:
                lengths[:, : len(unit)] *= unit
            if features.latents == len(rows):
                table = torch.cat([amplitude[:, None], lengths.expand(len(rows), -1)], -1)
                columns = ["amplitude", *names, *_input_names(system)][: table.size(-1)]
                return [*lines, "GP amplitude, and lengthscale in each input:", *_table(rows, columns, table)]
        lines.append(f"GP amplitude: {listed(amplitude, rows)}")
    for kernel in model.drift.modules():
        if isinstance(kernel, gpytorch.kernels.Kernel) and kernel.has_lengthscale:
            lines.append(f"  {type(kernel).__name__} lengthscales: {listed(kernel.lengthscale)}")
    return lines


def summarize(model: Model) -> str:
    """A few lines on what the model has learned, in the user's units."""
    title, *lines = _heading(model)
    try:
        with predicting(model) as system, torch.no_grad():
            lines += [*_extensions(model, system), *_noise(model, system), *_linear_part(system), *_gp(model, system)]
    except (RuntimeError, ValueError) as error:  # a model is often printed because something has gone wrong
        lines.append(f"The parameters cannot be evaluated: {error}")
    return "\n  ".join([title, *lines])
