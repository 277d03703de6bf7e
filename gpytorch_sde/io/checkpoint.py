"""What decides a model's answers and is no tensor, as one more entry of its ``state_dict``.

The entry is JSON in a tensor of bytes, so that code which clones, moves or loads a ``state_dict`` meets only tensors.
"""

from __future__ import annotations

import json
from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor

from ..drift.strategies import jittered, scale_jitter
from ..marginals.time_aware import TimeAwareMarginal

Model = Any  # a GPSDE, whose methods call this module

KEY = "_extra_state"  # torch's name for the entry

_SETTINGS = ("interpolation", "value_names", "control_names", "impulse_names", "clock_time")


def pack(model: Model) -> Tensor:
    """The names, the kind of time, the interpolation, the parts' settings and each strategy's jitter."""
    state: dict[str, Any] = {name: getattr(model, name) for name in _SETTINGS}
    state["rate_unit"] = model.scaling.rate_unit
    state["parts"] = {part.name: part.settings for part in model.extensions}
    state["jitter"] = {name: _jitter(strategy) for name, strategy in jittered(model.drift).items()}
    return torch.frombuffer(bytearray(json.dumps(state).encode()), dtype=torch.uint8).clone()


def _jitter(strategy: Any) -> float | None:
    jitter = getattr(strategy, "jitter_val", None)  # A wrapper of strategies has none.
    return None if jitter is None else float(jitter)


def unpack(model: Model, packed: Tensor) -> None:
    """Give the model what :func:`pack` returned, even if that was converted or averaged with a copy of itself."""
    state = json.loads(bytes(packed.double().round().long().tolist()))
    for name in _SETTINGS:
        setattr(model, name, tuple(state[name]) if isinstance(state[name], list) else state[name])
    model.scaling.rate_unit = state["rate_unit"]
    for part in model.extensions:
        part.settings |= state["parts"].get(part.name, {})
    for name, strategy in jittered(model.drift).items():
        if state["jitter"].get(name) not in (None, _jitter(strategy)):
            strategy.jitter_val = state["jitter"][name]


def finish_loading(model: Model, incompatible: Any) -> None:
    """Bring what follows from the loaded tensors in line with them. This runs after ``load_state_dict``."""
    for module in model.modules():
        if isinstance(module, Prior):  # Only its own load_state_dict reaches a transformed prior's base.
            module.load_state_dict(module.state_dict())
    if isinstance(model.marginal, TimeAwareMarginal):
        model.marginal._time_unit = model.scaling.time_unit
    if model.__dict__.pop("_lacks_jitter", False) and model.scaling.user_drift:
        scale_jitter(model.drift)
