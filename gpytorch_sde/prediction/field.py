"""The drift and the diffusion as functions of states in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..drift.samples import drift_covariance, drift_variance
from ..marginals.system import System
from ..numerics import stacks
from ..numerics.memory import require_memory
from ..parts.posterior import skewed_factor
from . import doubt
from .arguments import read_points

_DIFFERENCE = 1e-3


class Conditions(NamedTuple):
    """What a drift depends on besides the states, as a user gave it. See :meth:`GPSDE.predict_drift`."""

    controls: Any = None
    time: Any = None
    elapsed: Any = None
    effects: Any = None


def read_states(system: System, states: Any) -> Tensor:
    """``... x D`` states in the user's units."""
    reader = system.reader
    return read_points(states, reader.state_dim, "states", reader.state_names).to(reader.device)


def _time_inputs(system: System, conditions: Conditions) -> list[Tensor]:
    """Each part's inputs of the drift (``... x n x k``), with ``n`` settings to average over if none was given."""
    reader, found = system.reader, []
    parts = [part for part in reader.layout if part.input_names]
    for name in ("time", "elapsed"):
        if getattr(conditions, name) is not None and all(part.condition != name for part in parts):
            raise ValueError(f"{name}= was given, but this model's drift does not depend on it. Leave it out.")
    averages = (
        system.drift.region()[2][reader.layout.control_dim :].split([len(part.input_names) for part in parts])
        if parts
        else ()
    )
    for part, average in zip(parts, averages, strict=True):
        value = getattr(conditions, part.condition)
        found.append(part.typical_inputs(average) if value is None else part.inputs_given(value, reader).unsqueeze(-2))
    return found


def standard_conditions(system: System, conditions: Conditions) -> tuple[list[Tensor], Tensor]:
    """The parts of the drift's inputs, and the record effects, standardised (``... x n x k`` each)."""
    reader, count = system.reader, system.reader.layout.control_dim
    if (conditions.controls is None) != (count == 0):
        names = f" {list(reader.control_names)}" if reader.control_names else ""
        remedy = f"Pass controls= with a value for each{names}." if count else "Leave out controls=."
        raise ValueError(f"The model has {count} control{'s' * (count != 1)}. {remedy}")
    controls, effects = system.initial_mean[:0], torch.zeros_like(system.initial_mean[reader.state_dim :])
    if count:
        controls = read_points(conditions.controls, count, "controls", reader.control_names).to(reader.device)
        controls = reader.scaling.controls.to_standard(controls)
    if conditions.effects is not None:
        effects = read_points(conditions.effects, len(effects), "effects").to(reader.device)
    return [controls.unsqueeze(-2), *_time_inputs(system, conditions)], effects.unsqueeze(-2)


def standard_arguments(system: System, states: Tensor, conditions: Conditions) -> tuple[Tensor, Tensor]:
    """The system's states (``S x ... x n x 1``) and the drift's inputs (``V x ... x n x 1``).

    The drift that the user sees is the average over the ``n`` settings. There is only one unless cycles are left out.
    """
    inputs, effects = standard_conditions(system, conditions)
    parts = [system.reader.states_to_standard(states).unsqueeze(-2), effects, *inputs]
    try:
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except RuntimeError:
        controls = tuple(inputs[0].squeeze(-2).shape)
        raise ValueError(
            f"states {tuple(states.shape)} and controls {controls}, or the other conditions, do not "
            "broadcast. Give one of each, or one per state."
        ) from None
    columns = torch.cat([part.expand(*shape, -1) for part in parts], -1).movedim(-1, 0)[..., None]
    return columns[: system.size], columns[system.size :]


def _stretch(system: System, states: Tensor) -> tuple[Tensor, Tensor]:
    """``dx / dz`` and ``d2x / dz2`` of the user's states ``x`` in their transforms ``z``."""
    if (transform := system.reader.state_transform) is None:
        return torch.ones_like(states), torch.zeros_like(states)
    _, log_slope, bend = transform.derivatives(states)
    return (-log_slope).exp(), -bend * (-2 * log_slope).exp()


def _standard_root(system: System, x: Tensor, inputs: Tensor) -> Tensor:
    """The standardised ``G`` (``... x S x S``) at ``S x ...`` states."""
    return torch.linalg.cholesky(stacks.to_batch(system.diffusion_at(x, inputs)))


def diffusion_root(system: System, x: Tensor, inputs: Tensor) -> Tensor:
    """``G`` in the user's units, or those of the transform (``... x D x D``), at standard arguments."""
    dim, copies = system.reader.state_dim, system.reader.state_copies
    root = _standard_root(system, x[..., 0, 0], inputs[..., 0, 0])[..., :dim, :dim]
    return system.reader.scaling.diffusion_unit * (root if copies is None else copies[:, :-1] @ root)


def stratonovich_shift(system: System, x: Tensor, inputs: Tensor) -> Tensor | float:
    """Itô's standardised drift less Stratonovich's: half the derivative of each column of ``G`` along itself."""
    if system.variation is None:
        return 0.0
    shift = torch.zeros_like(x)
    for column, step in enumerate(_DIFFERENCE * _standard_root(system, x, inputs).movedim((-1, -2), (0, 1))):
        above, below = (_standard_root(system, x + own, inputs)[..., column] for own in (step, -step))
        shift = shift + (above - below).movedim(-1, 0) / (4 * _DIFFERENCE)
    return shift


def drift_unit(system: System, states: Tensor) -> Tensor:
    """One standardised unit of drift at ``... x D`` states, in the user's units."""
    return system.reader.scaling.drift_unit * _stretch(system, states)[0]


def drift_to_user(system: System, states: Tensor, drift: Tensor, ito_at: tuple[Tensor, Tensor] | None) -> Tensor:
    """A standardised drift (``S x ... x n x 1``) at the user's ``... x D`` states, in the user's units.

    Behind a transform, Itô's formula adds half the transform's diffusion times ``d2x / dz2``.

    :param ito_at: The states' standard arguments, or None to leave that term out.
    """
    drift, copies = drift[: system.reader.state_dim, ..., 0].mean(-1).movedim(0, -1), system.reader.state_copies
    drift = (drift if copies is None else drift @ copies[:, :-1].mT) * drift_unit(system, states)
    if ito_at is None or system.reader.state_transform is None:
        return drift
    return drift + 0.5 * diffusion_root(system, *ito_at).square().sum(-1) * _stretch(system, states)[1]


def drift_moments(system: System, states: Tensor, x: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The drift's mean and standard deviation at the user's ``... x D`` states, given their standard arguments."""
    variance = drift_variance(
        system.drift_as_shown(), system.whole_response, x[..., 0], inputs[..., 0], system.effect_error
    )
    stddev = variance[: system.reader.state_dim].clamp_min(1e-300).sqrt().movedim(0, -1)
    return drift_to_user(system, states, system.drift.mean(x, inputs), (x, inputs)), stddev * drift_unit(system, states)


def joint_covariance(system: System, x: Tensor, inputs: Tensor) -> Tensor:
    """The standardised drift's covariance (``... x mD x mD``) at standard arguments (``S x ... x m x n x 1``)."""
    batch, (count, settings), dim = x.shape[1:-3], x.shape[-3:-1], system.reader.state_dim
    require_memory(
        8 * 6 * batch.numel() * (count * settings * dim) ** 2,
        f"The drift's joint distribution at {count:,} states",
        "Ask for fewer at once, or use predict_drift and sample_drift.",
    )
    sets = zip(
        *(part.reshape(len(part), batch.numel(), count * settings).unbind(1) for part in (x, inputs)), strict=True
    )
    drift = system.drift_as_shown()
    blocks = torch.stack(
        [drift_covariance(drift, system.whole_response, own, known, system.effect_error) for own, known in sets]
    )
    return blocks.view(-1, count, settings, dim, count, settings, dim).mean((2, 5)).reshape(*batch, count * dim, -1)


def diffusion_at(system: System, states: Tensor, controls: Any = None) -> Tensor:
    """``G(x)`` (``... x D x D``) at the user's ``... x D`` states. Only a diffusion that varies needs the controls."""
    if controls is None and system.variation is None and system.reader.layout.control_dim:
        controls = system.reader.scaling.controls.shift
    arguments = standard_arguments(system, states, Conditions(controls))
    return _stretch(system, states)[0][..., None] * diffusion_root(system, *arguments)


def diffusion_interval(system: System, states: Tensor, controls: Any, level: float) -> tuple[Tensor, Tensor]:
    """The ends of an interval for the standard deviation of each state's noise (``... x D`` each)."""
    size = diffusion_at(system, states, controls).norm(dim=-1)
    if system.variation is None:
        root = doubt.diffusion_root(system)
    else:
        root = doubt.diffusion_root(
            system, *(own[..., 0, 0] for own in standard_arguments(system, states, Conditions(controls)))
        )
    change = (
        0 * size
        if root is None
        else torch.special.ndtri(size.new_tensor((1 + level) / 2)) * root.norm(dim=-1).movedim(0, -1)
    )
    return size * skewed_factor(-change).sqrt(), size * skewed_factor(change).sqrt()
