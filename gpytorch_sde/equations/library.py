"""The terms that a formula may be made of."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .equations import Equations
from .parameter import Parameter
from .parser import Node, parse, pointing_at, suggestion
from .trees import evaluate

MOST_TERMS = 250
_USUAL_TERMS = 60  # The default degree is the highest, up to three, that has no more monomials.
_SINES = 4  # their level of plainness, which for a monomial is its degree
_FAR = 20.0  # standard deviations from zero, beyond which a variable's powers can hardly be told apart


def _base(name: str, values: Tensor) -> str:
    """Return what monomials raise to a power: a variable, less a round number if it stays far from zero."""
    mean, spread = float(values.mean()), float(values.std(correction=0))
    if not abs(mean) > _FAR * spread > 0:
        return name
    return f"({name} {'-' if mean > 0 else '+'} {round(abs(mean), -math.ceil(math.log10(spread))):.15g})"


class Library:
    """``K`` terms in the states and the controls, in order of plainness.

    :param terms: As for ``find_formula``.
    :param states: Each state's name, and the values that it takes in the records.
    :param controls: The same for the controls. A switch has no use for a square.
    :ivar texts: Each term's text.
    :ivar ranks: For each term, the number of those that are at least as plain.
    :ivar presumes_angle: For each term, whether it is a sine or a cosine that the user did not ask for.
    :ivar constants: The present value of each name in the user's terms that is no variable, such as ``K`` in
        ``x/(K + x)``.
    """

    def __init__(self, terms: Any, states: Mapping[str, Tensor], controls: Mapping[str, Tensor]) -> None:
        self.states, self.controls = tuple(states), {name: len(own.unique()) for name, own in controls.items()}
        self._bases = {name: _base(name, own) for name, own in {**states, **controls}.items()}
        self._variables = (*states, *controls)
        if by_default := terms is None:
            size = len(self._variables)
            terms = [next((own for own in (3, 2) if math.comb(size + own, own) <= _USUAL_TERMS), 1), "trig"]
        entries = [terms] if isinstance(terms, str | Integral) else terms
        if not isinstance(entries, Sequence) or not entries:
            raise TypeError(f"terms={terms!r} is no degree, 'trig' or text. Give one of those, or a list of them.")
        trees: dict[str, Node] = {}
        levels: dict[str, int] = {}
        for text, level in (pair for entry in entries for pair in self._expanded(entry)):
            tree = parse(text, f"the term {text!r}")
            if text.replace(" ", "") not in (own.replace(" ", "") for own in trees):
                trees[text], levels[text] = tree, level
            if len(trees) > MOST_TERMS:
                raise ValueError(f"terms={terms!r} gives more than {MOST_TERMS} terms. Lower the degree, or list them.")
        self.texts = sorted(trees, key=levels.__getitem__)
        self.ranks = [sum(level <= levels[text] for level in levels.values()) for text in self.texts]
        self.presumes_angle = [by_default and levels[text] == _SINES for text in self.texts]
        self._trees = [trees[text] for text in self.texts]
        self.constants = {name: 1.0 for index in range(len(self)) for name in self.constants_of(index)}

    def __len__(self) -> int:
        return len(self.texts)

    def _expanded(self, entry: Any) -> Iterator[tuple[str, int]]:
        """Yield each term of an entry with its level: the user's own count as linear, and sines follow cubics."""
        if isinstance(entry, Integral) and not isinstance(entry, bool) and int(entry) >= 0:
            for degree in range(min(int(entry), MOST_TERMS) + 1):
                for powers in map(Counter, itertools.combinations_with_replacement(self._variables, degree)):
                    if all(power < self.controls.get(name, math.inf) for name, power in powers.items()):
                        factors = [self._bases[name] + f"**{power}" * (power > 1) for name, power in powers.items()]
                        yield "*".join(factors) or "1", max(degree, 1)
        elif not isinstance(entry, str):
            raise TypeError(f"terms holds {entry!r}, which is no degree, 'trig' or text. Give one such as 2 or 'x*y'.")
        elif entry == "trig":
            yield from self._expanded(1)
            for name in self._variables:
                if self.controls.get(name, math.inf) > 3:
                    yield from ((f"{function}({name})", _SINES) for function in ("sin", "cos"))
        else:
            yield entry, 1

    def constants_of(self, index: int) -> list[str]:
        """Return the names in a term that are no variables. One that looks like a slip for a variable is refused."""
        nodes = [node for node in self._trees[index].names() if node.text not in (*self._variables, "t", "pi")]
        if nodes and len(nodes) == len(list(self._trees[index].names())):
            hint = suggestion(nodes[0].text, self._variables) or f" The variables are {list(self._variables)}."
            text = self.texts[index]
            raise pointing_at(f"the term {text!r}", text, nodes[0].place, f"it reads no state or control.{hint}")
        return list(dict.fromkeys(node.text for node in nodes))

    def __call__(self, points: Tensor, times: Tensor) -> Tensor:
        """Return the terms (``K x ...``) at states and controls (``D + U x ...``), and at times that broadcast."""
        values = {name: points.new_tensor(own) for name, own in {"pi": math.pi, **self.constants}.items()}
        values |= {"t": times, **dict(zip(self._variables, points, strict=True))}
        found = torch.stack([evaluate(tree, values, points).expand_as(points[0]) for tree in self._trees])
        for text, finite in zip(self.texts, found.flatten(1).isfinite().all(-1).tolist(), strict=True):
            if not finite:
                raise ValueError(f"The term {text!r} is not finite where the records go. Leave it out of terms=.")
        return found

    def factor(self, index: int) -> str:
        """Return what follows a coefficient to multiply it by a term."""
        text = self.texts[index].strip()
        if text == "1":
            return ""
        if text in self._bases.values():
            return f"*{text}"
        return f"*({text})" if self._trees[index].kind in ("sum", "negative", "<", "<=", ">", ">=") else f"*{text}"

    def coefficient_names(self, subset: Tensor) -> dict[tuple[int, int], str]:
        """Return a name that is free for each state and term of a ``D x K`` mask."""
        taken = {*self._variables, *self.constants}
        names = (name for number in itertools.count(1) if (name := f"a{number}") not in taken)
        return {(state, index): next(names) for state, index in subset.nonzero().tolist()}

    def equations(self, subset: Tensor, coefficients: Tensor) -> Equations:
        """Return the law with the terms of a ``D x K`` mask, which starts from these coefficients."""
        summands: list[list[str]] = [[] for _ in self.states]
        parameters: dict[str, Any] = {}
        for (state, index), name in self.coefficient_names(subset).items():
            summands[state].append(name + self.factor(index))
            parameters[name] = float(coefficients[state, index])
            parameters |= {own: Parameter(self.constants[own], lower=0) for own in self.constants_of(index)}
        drift = {name: " + ".join(own) or "0" for name, own in zip(self.states, summands, strict=True)}
        return Equations(drift, controls=list(self.controls), parameters=parameters)
