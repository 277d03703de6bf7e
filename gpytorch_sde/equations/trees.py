"""What a parsed expression stands for, as tensors or in SymPy."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .parser import Node

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _where_positive(function: Callable[[Tensor], Tensor], x: Tensor, elsewhere: float) -> Tensor:
    """Apply a function whose domain ends at zero. A fit may step past that, where the result is level and finite."""
    return function(x.where(x > 0, 1.0)).where(x > 0, elsewhere)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    if exponent.numel() == 1 and not exponent.requires_grad and float(exponent).is_integer():
        return base ** float(exponent)
    return _where_positive(lambda own: own**exponent, base, 0.0)


_ON_TENSORS: dict[str, Callable[..., Tensor]] = {
    **{
        name: getattr(torch, name)
        for name in ("exp", "sin", "cos", "tan", "tanh", "abs", "sign", "negative", "reciprocal")
    },
    "sum": lambda *terms: reduce(operator.add, terms),
    "product": lambda *factors: reduce(operator.mul, factors),
    "power": _power,
    "min": torch.minimum,
    "max": torch.maximum,
    "sqrt": lambda x: _where_positive(torch.sqrt, x, 0.0),
    "log": lambda x: _where_positive(torch.log, x, -30.0),
}


def evaluate(tree: Node, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """Return the expression's value for these values of its names, with numbers of the type of ``like``."""
    if tree.kind == "name":
        return values[tree.text]
    if tree.kind == "number":
        return like.new_tensor(float(tree.text))
    arguments = [evaluate(argument, values, like) for argument in tree.arguments]
    if tree.kind in _COMPARISONS:
        return _COMPARISONS[tree.kind](*arguments).to(like.dtype)
    return _ON_TENSORS[tree.kind](*arguments)


def to_sympy(tree: Node, values: Mapping[str, Any]) -> Any:
    """Return the expression in SymPy. A name that has no value becomes a symbol."""
    import sympy  # which takes half a second

    if tree.kind == "name":
        return values[tree.text] if tree.text in values else sympy.Symbol(tree.text)
    if tree.kind == "number":
        return sympy.Integer(int(tree.text)) if tree.text.isdigit() else sympy.Float(float(tree.text))
    arguments = [to_sympy(argument, values) for argument in tree.arguments]
    if tree.kind in _COMPARISONS:
        return sympy.Piecewise((1, _COMPARISONS[tree.kind](*arguments)), (0, True))
    if tree.kind == "power":
        base, exponent = arguments
        if exponent.is_number and not (exponent.is_Number and exponent.is_finite and abs(exponent) <= 9):
            exponent = _as_float(exponent)  # An exact tower of whole numbers would never finish.
        return (_as_float(base) if base.is_number else base) ** exponent
    named = {"sum": sympy.Add, "product": sympy.Mul, "abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max}
    named |= {"negative": operator.neg, "reciprocal": lambda x: 1 / x}
    return (named.get(tree.kind) or getattr(sympy, tree.kind))(*arguments)


def _as_float(number: Any) -> Any:
    """Return a SymPy number as the nearest double, which is infinite if it is too large."""
    import sympy

    value = complex(number.evalf()) if number.is_finite else complex("nan")
    return sympy.Float(value.real) if not value.imag else sympy.nan
