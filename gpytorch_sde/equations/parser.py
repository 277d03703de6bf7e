"""Arithmetic as text, parsed into trees by a whitelist. No text is ever evaluated.

The grammar, from the loosest bond to the tightest::

    comparison = sum [("<" | "<=" | ">" | ">=") sum]
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom ["**" signed]
    atom       = number | name | function "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple, NoReturn

LONGEST, DEEPEST = 2000, 30  # characters, and levels of nesting
FUNCTIONS = {name: 1 for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "sign")} | {
    "min": 2,
    "max": 2,
}

_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|[<>]=?|\S")


class Node(NamedTuple):
    """An operation on some arguments, or a ``"number"`` or a ``"name"`` whose ``text`` starts at ``place``."""

    kind: str
    arguments: tuple[Node, ...] = ()
    text: str = ""
    place: int = 0

    def names(self) -> Iterator[Node]:
        """Yield each name in the tree, in the order of the text."""
        if self.kind == "name":
            yield self
        for argument in self.arguments:
            yield from argument.names()


def pointing_at(what: str, text: str, place: int, problem: str) -> ValueError:
    """Return an error that shows the text with a mark under one place."""
    first = max(place - 60, 0)
    shown = re.sub(r"\s", " ", text[first : place + 40])
    return ValueError(f"In {what}: {problem}\n    {shown}\n    {' ' * (place - first)}^")


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def as_name(label: str) -> str:
    """Return what the text calls a column: its label, with an underscore for each run of other signs than a name's."""
    name = label if label.isidentifier() else re.sub(r"\W+", "_", label).strip("_")
    return name if name.isidentifier() else f"_{name}"


def parse(text: str, what: str) -> Node:
    """Return the tree of an expression.

    :param what: What an error calls the text.
    """
    if not isinstance(text, str):
        raise TypeError(f"In {what}: {text!r} is not text. Write it in quotes.")
    if len(text) > LONGEST:
        raise ValueError(
            f"In {what}: the text has {len(text):,} characters, and the limit is {LONGEST:,}. Name its parts."
        )
    return _Parser(text, what).whole()


class _Parser:
    def __init__(self, text: str, what: str) -> None:
        self.text, self.what, self.depth = text, what, 0
        tokens = [Node(found.lastgroup or found[0], (), found[0], found.start()) for found in _TOKEN.finditer(text)]
        self.tokens = [Node("end", place=len(text)), *reversed(tokens)]

    def _fail(self, token: Node, problem: str) -> NoReturn:
        raise pointing_at(self.what, self.text, token.place, problem)

    def _take(self, *kinds: str) -> Node | None:
        return self.tokens.pop() if self.tokens[-1].kind in kinds else None

    def _expect(self, kind: str) -> None:
        token = self.tokens[-1]
        if self._take(kind):
            return
        if token.kind == "^":
            self._fail(token, "^ is no power. Write ** for one.")
        if token.kind in ("name", "number", "("):
            self._fail(token, "an operator is missing. Write * for a product.")
        self._fail(token, "a bracket is not closed." if token.kind == "end" else f"{token.text!r} is not allowed here.")

    def whole(self) -> Node:
        tree = self._comparison()
        self._expect("end")
        return tree

    def _comparison(self) -> Node:
        left = self._sum()
        token = self._take("<", "<=", ">", ">=")
        return left if token is None else Node(token.kind, (left, self._sum()))

    def _sum(self) -> Node:
        terms = [self._product()]
        while token := self._take("+", "-"):
            terms.append(self._product() if token.kind == "+" else Node("negative", (self._product(),)))
        return terms[0] if len(terms) == 1 else Node("sum", tuple(terms))

    def _product(self) -> Node:
        factors = [self._signed()]
        while token := self._take("*", "/"):
            factors.append(self._signed() if token.kind == "*" else Node("reciprocal", (self._signed(),)))
        return factors[0] if len(factors) == 1 else Node("product", tuple(factors))

    def _signed(self) -> Node:
        self.depth += 1
        if self.depth > DEEPEST:
            self._fail(self.tokens[-1], f"the text is nested more than {DEEPEST} deep. Name its parts.")
        if token := self._take("+", "-"):
            tree = self._signed() if token.kind == "+" else Node("negative", (self._signed(),))
        else:
            tree = self._atom()
            tree = Node("power", (tree, self._signed())) if self._take("**") else tree
        self.depth -= 1
        return tree

    def _atom(self) -> Node:
        token = self.tokens[-1]
        if self._take("("):
            tree = self._comparison()
            self._expect(")")
            return tree
        if not self._take("name", "number"):
            self._fail(
                token, "the text ends too soon." if token.kind == "end" else "a number, a name or a bracket is missing."
            )
        if token.kind == "number" and not math.isfinite(float(token.text)):
            self._fail(token, "the number is too large.")
        if token.kind == "number" or not self._take("("):
            return token
        if token.text not in FUNCTIONS:
            hint = suggestion(token.text, FUNCTIONS) or " Write * for a product."
            self._fail(token, f"{token.text!r} is none of the functions {', '.join(FUNCTIONS)}.{hint}")
        arguments = [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._expect(")")
        if len(arguments) != FUNCTIONS[token.text]:
            self._fail(token, f"{token.text} takes {FUNCTIONS[token.text]} and not {len(arguments)} arguments.")
        return Node(token.text, tuple(arguments))
