"""``find_formula``, and what it returns."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.dataframes import require_pandas
from ..data.series import TimeSeries, as_records
from ..equations.adapters import Outputs
from ..equations.equations import Equations
from ..equations.library import Library
from ..models.gpsde import GPSDE
from ..numerics.failures import FAILURES
from ..numerics.modules import leave_inference_mode
from .data_checks import without_repeated_rows
from .diagnosis import inseparable_parameters
from .fit import FitError
from .formula_search import FormulaSearch, Found
from .formula_start import first_fit
from .law_fit import candidates
from .law_model import names_in_text
from .options import FitArguments
from .procedure import finished
from .progress import Progress
from .proportional import unweight
from .ranks import check_same_everywhere

_WORTH_A_MENTION = 0.05


class Term(NamedTuple):
    """One term in the equation of one state, in the user's units.

    :ivar stddev: The coefficient's standard error, if the formula has the right terms.
    :ivar probability: That the equation has this term, if the law lies in the library.
    """

    state: str
    term: str
    coefficient: float
    stddev: float
    probability: float


class Terms(list[Term]):
    """A list of :class:`Term`. It prints as a table."""

    def to_frame(self) -> Any:
        """The same as a DataFrame."""
        return require_pandas().DataFrame(self, columns=Term._fields)

    def __repr__(self) -> str:
        rows = [Term._fields, *((s, t, f"{c:.4g}", f"{e:.2g}", f"{p:.2f}") for s, t, c, e, p in self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>", widths, strict=True))
            for row in rows
        )


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """The result of :func:`~gpytorch_sde.find_formula`. It prints as equations and a table.

    :ivar model: The fit of the formula, which is a model like any other.
    :ivar terms: A list of the :class:`Term` that it has, which prints as a table and has ``to_frame()``.
    :ivar left_out: The probability of each other term that has at least 5%, by its state and its text.
    """

    model: GPSDE
    terms: Terms
    left_out: dict[tuple[str, str], float]
    _lines: list[str]
    _is_weighted: bool

    @property
    def equations(self) -> Equations:
        """The formula, at its fitted coefficients."""
        assert self.model.equations is not None
        return self.model.equations

    @property
    def is_enough(self) -> bool:
        """Whether the formula does as well as a GP. If not, :attr:`model` keeps a GP for the rest."""
        assert self.model.form is not None
        return not self.model.form.gp

    def __repr__(self) -> str:
        lines = [*self._lines, *(["", repr(self.terms)] if self.terms else []), ""]
        if self.left_out:
            others = (f"{term} in d{state}/dt ({own:.2f})" for (state, term), own in self.left_out.items())
            lines.append(f"Also possible: {', '.join(others)}.")
        if self._is_weighted:
            lines.append("The noise grows with the level, so large values weighed less. The model has its average.")
        if self.is_enough:
            return "\n".join([*lines, "The formula is enough: a GP adds nothing to it."])
        advice = "The model keeps one for the rest, which plot_correction shows. Try other terms=."
        return "\n".join([*lines, f"No formula does as well as a GP. {advice}"])


def find_formula(
    model: GPSDE, records: TimeSeries | Sequence[TimeSeries], terms: Any = None, *, progress: bool = True
) -> Formula:
    """Find a few terms for each state that explain the records as well as the model does.

    The formula's fit has the model's likelihood, transform, doses, delay and unit of time, and its kind of diffusion.
    Under a logarithm, the diffusion is proportional to each state. The model itself is left as it is.

    :param model: A fitted model whose states are its channels.
    :param records: The records that it was fitted to.
    :param terms: What the formula may use, in the states and the controls. A number gives all monomials up to that
        degree. ``"trig"`` gives the linear terms, sines and cosines. Other text is one term, such as ``"x/(K + x)"``,
        in which an unknown name is a positive constant that is fitted too. A list joins any of those. The default is
        ``[3, "trig"]``, with a lower degree for more than five variables.
    :param progress: Whether to show a progress bar on standard error.
    :raises FitError: if no formula gives a finite bound.

    Example:
        >>> formula = find_formula(fit_gpsde(series), series)
        >>> formula.equations.to_latex(values=True)
    """
    if not isinstance(model, GPSDE):
        raise TypeError(f"model is a {type(model).__name__}, not a GPSDE. Pass what fit_gpsde(records) returns.")
    with torch.inference_mode(False), torch.enable_grad():
        leave_inference_mode(model)
        model, records = copy.deepcopy(model).double().eval(), as_records(records)
        model.system().checked(records)
        _check_model(model)
        check_same_everywhere(records, 0)
        records = without_repeated_rows([record._detached().to(model.response.device) for record in records])[0]
        bar = Progress(progress, None, "find_formula")
        library, given = _library(model, records, terms), _arguments(model, records)
        try:
            search = FormulaSearch(*first_fit(model, records, bar), given, library)
            winner = search.run()
            probabilities = search.probabilities(winner)
            fitted = finished(search.problem, winner.fit).eval()
        except FAILURES as error:
            bar.close("failed")
            raise FitError(
                f"Every formula ended in a numerical failure, the last with: {error} Give other terms=."
            ) from error
        bar.close(str(fitted.stop_reason))
        is_weighted = unweight(fitted)
        fitted.zero_grad()
        fitted.candidates = candidates([winner.fit])
    for message, category in inseparable_parameters(fitted):
        warnings.warn(message, category, stacklevel=2)
    return _formula(fitted, library, winner, probabilities, is_weighted)


def _check_model(model: GPSDE) -> None:
    """Refuse a model whose states have no meaning that a formula could be written in."""
    emission, value_map = model.emission, model.extensions.value_map
    if type(emission) is not torch.nn.Identity and not (
        isinstance(emission, Outputs) and emission.channels == tuple(range(model.state_dim))
    ):
        raise ValueError(
            f"The model's {model.state_dim} states are not its {model.obs_dim} channels, and a formula in hidden "
            "states has no meaning. Fit with no state_dim and no emission, or write the law as equations=."
        )
    if model.extensions.copies is not None:
        raise ValueError("One channel only repeats others, so no data can tell their terms apart. Leave it out.")
    if model.extensions.constants:
        raise ValueError(
            "A formula cannot tell which of its coefficients the record effects change. Fit without record_effects=, "
            "and then mark those of the formula with Parameter(..., varies=True)."
        )
    if value_map is not None and value_map.exponents.numel():
        raise ValueError("A formula cannot have a learned transform. Fit with transform='log', 'logit' or none.")


def _library(model: GPSDE, records: Sequence[TimeSeries], terms: Any) -> Library:
    states = names_in_text(records, "value") or [f"x{index}" for index in range(model.state_dim)]
    controls = names_in_text(records, "control") or [f"c{index}" for index in range(model.control_dim)]
    values = torch.cat([record.values for record in records]).mT
    inputs = torch.cat([record.controls for record in records]).mT if controls else ()  # type: ignore[misc]
    seen = {name: own[~own.isnan()] for name, own in zip(states, values, strict=True)}
    return Library(terms, seen, dict(zip(controls, inputs, strict=True)))


def _arguments(model: GPSDE, records: Sequence[TimeSeries]) -> FitArguments:
    """Return the arguments of ``fit_gpsde`` that give a law all that the model has beside its drift."""
    scaling, likelihood = model.scaling, model.likelihood
    own_likelihood = model.form is None or bool(scaling.user_likelihood)
    known_noise = not (own_likelihood or likelihood.raw_task_noises.requires_grad or records[0].noise is not None)
    known_start = not model.initial_module.mean.requires_grad and model.extensions.value_map is None
    return FitArguments(
        likelihood=likelihood if own_likelihood else None,
        noise=model.noise if known_noise else None,
        initial_distribution=model.initial_distribution if known_start else None,
        interpolation=model.interpolation,
        time_unit=timedelta(seconds=scaling.rate_unit) if model.clock_time else None,
        parts={name: own for part in model.extensions for name, own in part.as_given(scaling).items()},
    )


def _formula(model: GPSDE, library: Library, winner: Found, probabilities: Tensor, is_weighted: bool) -> Formula:
    table, terms, states = model.estimates(), Terms(), library.states
    summands: list[list[str]] = [[] for _ in states]
    for (state, index), name in library.coefficient_names(winner.subset).items():
        value, stddev, probability = map(float, (table[name].value, table[name].stddev, probabilities[state, index]))
        terms.append(Term(states[state], library.texts[index], value, stddev, probability))
        summands[state].append(f"{value:.4g}{library.factor(index)}")
    sums = [" + ".join(own + ["GP"] * winner.fit.form.gp).replace(" + -", " - ") or "0" for own in summands]
    lines = [f"d{state}/dt = {own}" for state, own in zip(states, sums, strict=True)]
    constants = [name for name in library.constants if name in table]
    lines += [f"{name} = {table[name].value:.4g} +- {table[name].stddev:.2g}" for name in constants]
    doubtful = ((probabilities >= _WORTH_A_MENTION) & ~winner.subset).nonzero().tolist()
    left_out = {(states[state], library.texts[index]): float(probabilities[state, index]) for state, index in doubtful}
    return Formula(model, terms, left_out, lines, is_weighted)
