"""Handling modules that are not ours: their caches, their modes, and putting them back as they were."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn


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


def without_caches(module: torch.nn.Module) -> dict[str, Any]:
    """The module's attributes, after dropping GPyTorch's caches, which can hold a graph and then cannot be copied."""
    modes = [(child, child.training) for child in module.modules()]
    module.train()
    for child, mode in modes:
        child.training = mode
    return module.__dict__.copy()


@contextmanager
def statistics_held(module: nn.Module) -> Iterator[None]:
    """Eval mode for torch's own layers, such as dropout and batch scaling, so that calls agree and change nothing."""
    layers = [layer for layer in module.modules() if layer.training and not isinstance(layer, gpytorch.Module)]
    try:
        for layer in layers:
            layer.training = False
        yield
    finally:
        for layer in layers:
            layer.training = True


def leave_inference_mode(module: nn.Module) -> None:
    """Replace the tensors that were made under ``torch.inference_mode``, which autograd refuses, by equal ones."""
    twins: dict[int, Tensor] = {}
    for part in module.modules():
        for name, tensor in (*part._parameters.items(), *part._buffers.items()):
            if tensor is not None and tensor.is_inference():
                twin = tensor.detach().clone()
                twin = nn.Parameter(twin, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else twin
                setattr(part, name, twins.setdefault(id(tensor), twin))


def call_with_controls(module: nn.Module, states: Tensor, controls: Tensor) -> Tensor:
    """Call a user's module of the states and the controls, or of the states alone if it takes nothing else."""
    arguments = inspect.signature(module.forward).parameters.values()
    alone = len(arguments) == 1 and all(own.kind is not own.VAR_POSITIONAL for own in arguments)
    return module(states) if alone else module(states, controls)
