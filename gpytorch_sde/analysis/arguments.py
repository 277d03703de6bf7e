"""Checks of the arguments that several analyses and plots share."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..data.tables import read_numbers
from ..drift.basis import inducing_points
from ..drift.inducing import spread
from ..models.arguments import drift_inputs
from ..models.gpsde import GPSDE

_MARGIN = 0.1  # of the inducing points' range, which ends a little short of the data's


def check_model(model: Any) -> None:
    if not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}. Give a GPSDE, such as fit_gpsde returns.")


def check_count(count: Any, what: str) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1:
        raise ValueError(f"{what}={count!r} is not a positive whole number. Use at least 1.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level={level} is not strictly between 0 and 1. For 95%, give 0.95.")


def one_control(model: GPSDE, controls: Any) -> Tensor:
    """One setting of the controls (``U``), standardised."""
    standard = drift_inputs(model, model.scaling.states.shift, controls)[1]
    if standard.numel() != model.control_dim:
        raise ValueError(
            f"controls has shape {tuple(standard.shape)}. Give one value for each of the model's "
            f"{model.control_dim} controls."
        )
    return standard.detach().reshape(-1)


def inducing_states(model: GPSDE) -> Tensor:
    """The states of all inducing points (``n x D``), in the user's units."""
    points = inducing_points(model.drift).detach().double().flatten(0, -2)[:, : model.state_dim]
    return points if model.scaling.user_drift else model.scaling.states.to_user(points)


def state_box(model: GPSDE, bounds: Any) -> Tensor:
    """The lowest and highest states (``2 x D``): the given ones, or a box around the inducing points."""
    if bounds is None:
        points = inducing_states(model)
        lower, upper = points.aminmax(dim=0)
        margin = (_MARGIN * (upper - lower)).where(upper > lower, spread(points))
        return torch.stack([lower - margin, upper + margin])
    box = read_numbers(bounds, "bounds").detach().to(model.response.device)
    box = box[:, None] if box.shape == (2,) and model.state_dim == 1 else box
    if box.shape != (2, model.state_dim) or not (box.isfinite().all() and (box[0] < box[1]).all()):
        raise ValueError(
            f"bounds={box.tolist()} is not a box. Give [lower, upper], each with {model.state_dim} finite "
            "values, and lower below upper."
        )
    return box
