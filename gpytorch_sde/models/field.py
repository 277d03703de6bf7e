"""The drift and the diffusion as functions of states in the user's units."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.inputs import Known
from ..data.stamps import read_stamps
from ..data.time_axis import axis_for
from ..drift.samples import drift_covariance, drift_variance
from ..marginals.system import System
from ..numerics.memory import require_memory
from .arguments import read_points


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


def _clock(system: System, time: Any, elapsed: Any) -> list[Tensor]:
    """The drift's inputs that are functions of time (``... x k`` each). One that is not given is at its average."""
    reader, layout = system.reader, system.reader.layout
    average = system.drift.region()[2][layout.control_dim :]
    waves, age = average[: 2 * len(layout.periods)], average[2 * len(layout.periods) :]
    for name, value, used in (("time", time, layout.periods), ("elapsed", elapsed, layout.elapsed)):
        if value is not None and not used:
            raise ValueError(f"{name}= was given, but this model's drift does not depend on it. Leave it out.")
    if time is not None:
        axis = axis_for(read_stamps(time, "time"))
        times, inputs = axis.encode(time, "time").to(reader.device), reader.inputs([Known(axis, 0.0, 0.0, None, None)])
        waves = inputs(times / inputs.unit, torch.zeros_like(times, dtype=torch.long))[: len(waves)].mT.squeeze(0)
    if elapsed is not None and layout.elapsed is not None:
        times = axis_for(read_stamps(elapsed, "elapsed")).encode(elapsed, "elapsed").to(reader.device)
        age = layout.elapsed.to_standard(times[:, None]).squeeze(0)
    return [waves, age]


def standard_conditions(system: System, conditions: Conditions) -> tuple[list[Tensor], Tensor]:
    """The parts of the drift's inputs, and the record effects, standardised and with their own dimension last."""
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
    return [controls, *_clock(system, conditions.time, conditions.elapsed)], effects


def standard_arguments(system: System, states: Tensor, conditions: Conditions) -> tuple[Tensor, Tensor]:
    """The system's states (``S x ...``) and the drift's inputs (``V x ...``), broadcast against each other."""
    inputs, effects = standard_conditions(system, conditions)
    parts = [system.reader.states_to_standard(states), effects, *inputs]
    try:
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    except RuntimeError:
        raise ValueError(
            f"states {tuple(states.shape)} and controls {tuple(inputs[0].shape)}, or the other conditions, do not "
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


def diffusion_root(system: System) -> Tensor:
    """``G`` in the user's units, or those of the transform (``D x D``)."""
    dim = system.reader.state_dim
    return system.reader.scaling.diffusion_unit * torch.linalg.cholesky(system.diffusion[:dim, :dim])


def drift_unit(system: System, states: Tensor) -> Tensor:
    """One standardised unit of drift at ``... x D`` states, in the user's units."""
    return system.reader.scaling.drift_unit * _stretch(system, states)[0]


def drift_to_user(system: System, states: Tensor, drift: Tensor, ito: bool = True) -> Tensor:
    """A standardised drift (``S x ... x 1``) at the user's ``... x D`` states, in the user's units.

    Behind a transform, Itô's formula adds half the transform's diffusion times ``d2x / dz2``.
    """
    drift = drift[: system.reader.state_dim, ..., 0].movedim(0, -1) * drift_unit(system, states)
    if not ito or system.reader.state_transform is None:
        return drift
    return drift + 0.5 * diffusion_root(system).square().sum(-1) * _stretch(system, states)[1]


def drift_moments(system: System, states: Tensor, x: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The drift's mean and standard deviation at the user's ``... x D`` states, given their standard arguments."""
    variance = drift_variance(system.drift, system.response, x, inputs, system.effect_error)
    return (
        drift_to_user(system, states, system.drift.mean(x, inputs)),
        drift_to_user(system, states, variance.clamp_min(1e-300).sqrt(), ito=False),
    )


def joint_covariance(system: System, x: Tensor, inputs: Tensor) -> Tensor:
    """The standardised drift's covariance (``... x nD x nD``) at standard arguments (``S x ... x n x 1``)."""
    batch, count = x.shape[1:-2], x.size(-2)
    size = count * system.reader.state_dim
    require_memory(
        8 * 6 * batch.numel() * size**2,
        f"The drift's joint distribution at {count:,} states",
        "Ask for fewer at once, or use predict_drift and sample_drift.",
    )
    sets = zip(*(part.reshape(len(part), batch.numel(), count).unbind(1) for part in (x, inputs)), strict=True)
    blocks = [drift_covariance(system.drift, system.response, own, known, system.effect_error) for own, known in sets]
    return torch.stack(blocks).reshape(*batch, size, size)


def diffusion_at(system: System, states: Tensor) -> Tensor:
    """``G(x)`` (``... x D x D``) at the user's ``... x D`` states."""
    system.reader.states_to_standard(states)  # refuses states outside a transform's range
    return _stretch(system, states)[0][..., None] * diffusion_root(system)
