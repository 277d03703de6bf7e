"""Putting modules back as they were."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..drift.gp_drift import without_caches


@contextmanager
def restored_on_failure(candidates: Iterable[Any]) -> Iterator[None]:
    """If the block raises, give any modules among these back their values, types, modes and attributes."""
    roots = [candidate for candidate in candidates if isinstance(candidate, torch.nn.Module)]
    modules = [module for root in roots for module in root.modules()]
    attributes = [{k: v.copy() if isinstance(v, dict | list) else v for k, v in vars(m).items()} for m in modules]
    tensors = [tensor for root in roots for tensor in (*root.parameters(), *root.buffers())]
    values = [(tensor.detach().clone(), tensor.requires_grad) for tensor in tensors]
    try:
        yield
    except BaseException:
        for module, saved in zip(modules, attributes, strict=True):
            vars(module).clear()
            vars(module).update(saved)
        for tensor, (value, learned) in zip(tensors, values, strict=True):
            tensor.grad, tensor.data = None, value
            tensor.requires_grad_(learned)
        for root in roots:
            without_caches(root)
        raise
