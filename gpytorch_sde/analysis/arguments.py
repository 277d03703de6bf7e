"""Checks of the arguments that several analyses and plots share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..data.tables import read_numbers
from ..drift.inducing import spread
from ..drift.strategies import inducing_points
from ..marginals.system import System
from ..models.gpsde import GPSDE
from ..prediction.field import Conditions, standard_conditions

_MARGIN = 0.1  # of the inducing points' range, which ends a little short of the data's


def check_model(model: Any) -> None:
    if not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}. Give a GPSDE, such as fit_gpsde returns.")


def check_one_setting(system: System, conditions: Conditions) -> None:
    """Refuse anything but one value of each control, and of each other condition."""
    (controls, *clock), effects = standard_conditions(system, conditions)
    if controls.numel() != system.reader.layout.control_dim:
        raise ValueError(
            f"controls has shape {tuple(controls.squeeze(-2).shape)}. Give one value for each of the model's "
            f"{system.reader.layout.control_dim} controls."
        )
    if any(part.shape[:-2].numel() > 1 for part in (*clock, effects)):
        raise ValueError("time, elapsed or effects holds several settings. Give one.")


def inducing_states(system: System) -> Tensor:
    """The states of all inducing points (``n x D``), standardised."""
    points, scaling = inducing_points(system.drift.drift).detach().double().flatten(0, -2), system.reader.scaling
    states = points[:, : system.reader.state_dim]
    return scaling.states.to_standard(states) if scaling.user_drift else states


def state_box(system: System, bounds: Any) -> Tensor:
    """The lowest and highest states in the user's units (``2 x D``): the given ones, or around the inducing points."""
    dim = system.reader.state_dim
    if bounds is None:
        points = inducing_states(system)
        lower, upper = points.aminmax(dim=0)
        margin = (_MARGIN * (upper - lower)).where(upper > lower, spread(points))
        return system.reader.states_to_user(torch.stack([lower - margin, upper + margin])).detach().sort(0).values
    box = read_numbers(bounds, "bounds").detach().to(system.reader.device)
    box = box[:, None] if box.shape == (2,) and dim == 1 else box
    if box.shape != (2, dim) or not (box.isfinite().all() and (box[0] < box[1]).all()):
        raise ValueError(
            f"bounds={box.tolist()} is not a box. Give [lower, upper], each with {dim} finite "
            "values, and lower below upper."
        )
    return box
