"""A law as text, with its parameters."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from gpytorch.means import Mean
from torch import Tensor

from ..numerics.constraints import PriorTarget
from .parameter import Parameter
from .parser import Node, parse, pointing_at, suggestion
from .trees import evaluate, to_sympy

_SECTIONS = {"drift": "the equation of", "parts": "the part", "outputs": "the output", "diffusion": "the diffusion of"}
_SECTIONS["initial"] = "the start of"


class Equations(Mean):
    """A drift in the user's own names and units. It is a GPyTorch mean, and what ``fit_gpsde(equations=)`` takes.

    The text holds numbers, names, ``+ - * / **``, brackets, comparisons (which are 1 or 0), and the functions ``exp log
    sqrt sin cos tan tanh abs sign min max``. It is parsed and never evaluated. ``t`` is the time and ``pi`` the number,
    unless they are given another meaning. Any name that is left over is a control.

    As a mean it maps ``... x n x d`` inputs to ``D x n``. The inputs are the states, the controls, and last of all the
    time and one record effect for each parameter that varies.

    :param drift: Each state's name, and the text of its rate of change. A state with a channel's name is that channel,
        and the others are hidden.
    :param outputs: Channels that are functions of the states, as in ``{"concentration": "central / V"}``.
    :param diffusion: The standard deviation of some states' noise per root of time, as in ``{"x": "s * sqrt(x)"}``.
        That of any other state is a constant that the fit learns.
    :param initial: States that are known at each record's start: a number, or text in the controls and the fixed
        parameters. The others are estimated for each record.
    :param controls: The controls in the order of a record's columns, if those have no names.
    :param parameters: Further entries like ``named``, for names that cannot be keywords, such as ``"lambda"``.
    :param named: Each parameter's start, as a number or a :class:`~gpytorch_sde.Parameter`; or the text of a named
        part.
    :ivar state_names: The names of the ``D`` states.
    :ivar control_names: Those of the controls.
    :ivar parameter_names: Those of the parameters, whose present values are ``law[name]``.

    Example:
        >>> law = Equations({"x": "a*x - eaten", "y": "e*eaten - c*y"}, eaten="b*x*y", a=1.0, b=0.1, c=1.0, e=0.5)
    """

    time_unit: Tensor

    def __init__(
        self,
        drift: Mapping[str, str],
        /,
        *,
        outputs: Mapping[str, str] | None = None,
        diffusion: Mapping[str, str | float] | None = None,
        initial: Mapping[str, str | float] | None = None,
        controls: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        **named: float | Parameter | str,
    ) -> None:
        super().__init__()
        if not isinstance(drift, Mapping) or not drift:
            raise TypeError(f"The equations are {drift!r}. Give each state's name and text, as in {{'x': '-k*x'}}.")
        entries = {**(parameters or {}), **named}
        self.state_names, self.parameter_names, self.varying_names = tuple(drift), tuple[str, ...](), tuple[str, ...]()
        parts = {name: own for name, own in entries.items() if isinstance(own, str)}
        self.texts: dict[str, dict[str, str]] = {"drift": dict(drift), "parts": parts, "outputs": dict(outputs or {})}
        for section, given in (("diffusion", diffusion or {}), ("initial", initial or {})):
            if unknown := [name for name in given if name not in drift]:
                raise ValueError(f"{section}= names {unknown[0]!r}, which is no state.{suggestion(unknown[0], drift)}")
            self.texts[section] = {
                name: own if isinstance(own, str) else repr(float(own)) for name, own in given.items()
            }
        self._trees = {
            section: {name: parse(text, f"{_SECTIONS[section]} {name}") for name, text in texts.items()}
            for section, texts in self.texts.items()
        }
        for name in (*drift, *entries):
            if not (isinstance(name, str) and name.isidentifier()) or (name in drift and name in entries):
                raise ValueError(f"{name!r} cannot be a name, or is given twice. Use letters, digits and underscores.")
        for name, entry in entries.items():
            if name not in parts:
                self.add_parameter(name, entry if isinstance(entry, Parameter) else Parameter(entry))  # type: ignore[arg-type]
        self._order_parts()
        self.control_names = tuple(dict.fromkeys(node.text for _, _, node in self._unknown()))
        if controls is not None:
            self.read_controls(controls)
        self.register_buffer("time_unit", torch.tensor(1.0, dtype=torch.float64))  # of t, in that of its input

    def add_parameter(self, name: str, parameter: Parameter) -> None:
        """Register a parameter as GPyTorch would: ``raw_<name>`` with its constraint and its prior."""
        if name in self.parameter_names:
            raise ValueError(f"The parameter {name!r} is given twice. Rename one.")
        value, constraint = torch.tensor(parameter.value, dtype=torch.float64), parameter.constraint()
        raw = value if constraint is None else constraint.inverse_transform(value)
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw, requires_grad=not parameter.fixed))
        self.parameter_names += (name,)
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        if parameter.prior is not None:
            self.register_prior(f"prior_{name}", parameter.prior, PriorTarget(f"value_{name}"))
        if parameter.varies:
            self.varying_names += (name,)
            self.add_parameter(
                f"{name}_spread", Parameter(0.3 * (constraint is not None or abs(parameter.value) or 1), lower=0)
            )

    def complete_diffusion(self, state: str, size: Parameter, proportional: bool) -> None:
        """Give a state whose diffusion has no text the parameter ``<state>_diffusion``, alone or times the state."""
        if state not in self.texts["diffusion"]:
            self.add_parameter(name := f"{state}_diffusion", size)
            text = f"{name}*abs({state})" if proportional else name
            self.texts["diffusion"][state], self._trees["diffusion"][state] = text, parse(text, name)

    def _order_parts(self) -> None:
        parts = self._trees["parts"]
        needs = {name: [node.text for node in tree.names() if node.text in parts] for name, tree in parts.items()}
        try:
            self._trees["parts"] = {name: parts[name] for name in graphlib.TopologicalSorter(needs).static_order()}
        except graphlib.CycleError as error:
            raise ValueError(f"The parts {error.args[1]} are defined by each other. Break the circle.") from None

    def _unknown(self) -> Iterator[tuple[str, str, Node]]:
        """Yield the section, the key and the node of each name that can only be a control."""
        known = {*self.state_names, *self.parameter_names, *self.texts["parts"], "t", "pi"}
        for section, trees in self._trees.items():
            for key, tree in trees.items():
                yield from ((section, key, node) for node in tree.names() if node.text not in known)

    def read_controls(self, names: Sequence[str]) -> None:
        """Take the controls to be these, in this order. A name in the text that is then left over is refused."""
        known = [*self.state_names, *self.parameter_names, *self.texts["parts"], *names]
        for section, key, node in self._unknown():
            if node.text not in names:
                remedy = suggestion(node.text, known) or f" If it is a parameter, give its start: {node.text}=1.0."
                problem = f"{node.text!r} is no state, parameter, part or control.{remedy}"
                raise pointing_at(f"{_SECTIONS[section]} {key}", self.texts[section][key], node.place, problem)
        self.control_names = tuple(names)

    def reads(self, *sections: str) -> set[str]:
        """Return the names that these sections depend on, directly or through parts."""
        names = {node.text for section in sections for tree in self._trees[section].values() for node in tree.names()}
        for name, tree in reversed(self._trees["parts"].items()):
            names |= {node.text for node in tree.names()} if name in names else set()
        return names

    @property
    def reads_time(self) -> bool:
        others = {*self.state_names, *self.parameter_names, *self.texts["parts"], *self.control_names}
        return "t" in self.reads("drift") - others

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.parameter_names:
            raise KeyError(f"{name!r} is none of the parameters {list(self.parameter_names)}.")
        return self._constrained(name, getattr(self, f"raw_{name}"))

    def __getattr__(self, name: str) -> Any:
        return self[name.removeprefix("value_")] if name.startswith("value_") else super().__getattr__(name)

    def _constrained(self, name: str, raw: Tensor) -> Tensor:
        constraint = self._modules.get(f"raw_{name}_constraint")
        return raw if constraint is None else constraint.transform(raw)  # type: ignore[operator]

    def values_of(self, section: str, inputs: Mapping[str, Tensor], like: Tensor) -> dict[str, Tensor]:
        """Evaluate each text of a section.

        ``inputs`` holds states, controls, the time, and effects as ``"<name> effect"``.
        """
        values, needed = {"pi": like.new_tensor(math.pi), **inputs}, self.reads(section)
        for name in self.parameter_names:
            raw = getattr(self, f"raw_{name}")
            if f"{name} effect" in inputs:
                raw = raw + self[f"{name}_spread"] * inputs[f"{name} effect"]
            values[name] = self._constrained(name, raw).to(like)
        for name, tree in self._trees["parts"].items():
            if name in needed:
                values[name] = evaluate(tree, values, like)
        return {key: evaluate(tree, values, like) for key, tree in self._trees[section].items()}

    def _inputs(self, x: Tensor) -> dict[str, Tensor]:
        first = [*self.state_names, *self.control_names]
        last = ["t"] * self.reads_time + [f"{name} effect" for name in self.varying_names]
        if x.size(-1) < len(first) + len(last):
            if self.control_names and x.size(-1) == len(self.state_names) + len(last):
                self.read_controls([])
            raise ValueError(
                f"The equations read {first + last}, but the drift has {x.size(-1)} inputs. Give it those."
            )
        columns = x.unbind(-1)
        inputs = dict(zip(first + last, columns[: len(first)] + columns[len(columns) - len(last) :], strict=True))
        return inputs | ({"t": inputs["t"] / self.time_unit.to(x)} if self.reads_time else {})

    def forward(self, x: Tensor) -> Tensor:
        """Return the drift (``... x D x n``). A dimension of ``x`` before its rows is GPyTorch's batch of outputs."""
        rates = [own.expand(x.shape[:-1]) for own in self.values_of("drift", self._inputs(x), x).values()]
        if x.dim() == 2:
            return rates[0] if len(rates) == 1 else torch.stack(rates)
        return torch.stack([own[..., state % x.size(-3), :] for state, own in enumerate(rates)], -2)

    def to_sympy(self, values: bool = True) -> dict[str, Any]:
        """Return each state's drift as a SymPy expression, with the named parts written out.

        :param values: Whether the parameters stand as their present values, and not as symbols.
        """
        import sympy

        known: dict[str, Any] = {
            name: sympy.Float(float(self[name].detach())) for name in self.parameter_names if values
        }
        if "pi" not in (*self.state_names, *self.parameter_names, *self.control_names):
            known["pi"] = sympy.pi
        for name, tree in self._trees["parts"].items():
            known[name] = to_sympy(tree, known)
        return {name: to_sympy(tree, known) for name, tree in self._trees["drift"].items()}

    def to_latex(self, values: bool = False) -> str:
        """Return the equations as LaTeX, with the parameters as symbols or as their values."""
        import sympy

        rows = [
            rf"\frac{{d {sympy.latex(sympy.Symbol(name))}}}{{dt}} &= {sympy.latex(own.evalf(4) if values else own)}"
            for name, own in self.to_sympy(values).items()
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def __repr__(self) -> str:
        forms = {"drift": "d{}/dt", "diffusion": "diffusion of {}", "initial": "{} at the start"}
        lines = [
            f"{forms.get(key, '{}').format(name)} = {text}"
            for key, own in self.texts.items()
            for name, text in own.items()
        ]
        return "\n".join([*lines, *_listed((name, float(self[name].detach())) for name in self.parameter_names)])

    def options(self) -> dict[str, Any]:
        """Return the plain values from which :meth:`from_options` builds it again, but for its tensors."""
        names = {"parameters": self.parameter_names, "varying": self.varying_names, "controls": self.control_names}
        return {"texts": self.texts, **names}

    @classmethod
    def from_options(
        cls, texts: dict[str, dict[str, str]], parameters: list[str], varying: list[str], controls: list[str]
    ) -> Equations:
        law = cls(
            texts["drift"],
            outputs=texts["outputs"],
            diffusion=texts["diffusion"],
            initial=texts["initial"],
            controls=controls,
            parameters=texts["parts"] | dict.fromkeys(parameters, 1.0),
        )
        law.varying_names = tuple(varying)
        return law


def _listed(values: Iterable[tuple[str, float]]) -> list[str]:
    line = ", ".join(f"{name} = {value:.4g}" for name, value in values)
    return [line] if line else []
