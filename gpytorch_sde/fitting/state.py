"""Copies of a module's values."""

from __future__ import annotations

import torch
from torch import Tensor

Snapshot = dict[str, Tensor]


def snapshot(module: torch.nn.Module) -> Snapshot:
    return {name: value.clone() for name, value in module.state_dict().items()}
