"""What the library asks of a part. Every answer has a default, so a part gives only those that concern it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import gpytorch
from torch import Tensor

from ..data.inputs import Inputs
from ..data.reader import Reader
from ..data.scaling import Affine, Scaling, ValueMap
from ..data.series import TimeSeries
from ..likelihoods.observations import ObservationModel
from .gains import Gain

Options = Mapping[str, Any]  # keyword arguments of GPSDE or of fit_gpsde
Choices = dict[str, Any]  # fields of a Form
Slot = Literal["jump", "output", "level"]


class Sizes(NamedTuple):
    """The numbers of states ``D``, channels ``P`` and controls ``U``.

    :ivar extra_inputs: Whether the drift reads the parts' inputs. If it does not, they can act on the output alone.
    """

    states: int
    channels: int
    controls: int
    extra_inputs: bool = True


class Task(NamedTuple):
    """One call of ``fit_gpsde``, as a part needs to know it.

    :ivar options: The parts' arguments that were given.
    :ivar given: The names of all arguments that were given.
    :ivar auto: Whether what was not given is to be chosen.
    :ivar smoothing: Whether the marginal is the smoother.
    """

    records: Sequence[TimeSeries]
    options: Options
    given: Sequence[str] = ()
    auto: bool = False
    smoothing: bool = True

    @property
    def clock_time(self) -> bool:
        """Whether the times are dates or timedeltas."""
        return self.records[0].axis.kind != "number"

    @property
    def several(self) -> bool:
        """Whether there are several records, and not only pieces of one."""
        return sum(not record.continues for record in self.records) > 1

    def is_open(self, argument: str) -> bool:
        """Whether the search may choose this argument."""
        return self.auto and self.options.get(argument) is None


class Search(Protocol):
    """The affine fits that a part may ask for. A candidate has a ``form`` and a log-likelihood ``bound``."""

    task: Task

    def refit(self, parent: Any, changes: Choices, iterations: int | None = None, afresh: bool = False) -> Any:
        """The parent's form with these changes, fitted from the parent or from starts of its own."""

    def smaller(self, parent: Any) -> Any:
        """The candidate that has one state fewer, or None."""

    def lags(self, parent: Any) -> tuple[list[tuple[float, float]], float]:
        """Each control's likeliest lag with its gain in nats, and the lags' resolution, in the user's unit of time."""


class Part(gpytorch.Module):
    r"""An optional piece of a model, which fills some of the slots of

    .. math:: dx = f(x, c(t - \tau), v(t), z)\,dt + G\,dW, \quad x(t_k^+) = x(t_k) + B a_k, \quad
        h(y) \sim p\big(g(x) + F w(t) + L z\big)

    Here ``v`` are inputs of the drift, ``w`` are regressors of the output, ``a`` are kicks, ``z`` are constants of each
    record, ``tau`` are the controls' lags and ``h`` maps the values. A part's tensors are in standardised units.

    :cvar name: Its attribute in ``model.extensions``.
    :cvar arguments: Its keyword arguments of ``GPSDE`` and ``fit_gpsde``, and their defaults. The first switches it on.
    :cvar condition: The argument of ``predict_drift`` that sets its inputs.
    :cvar needs_smoother: Whether it makes paths that only the smoother's passes can follow.
    :cvar changes_units: Whether the search had better decide on it before all else.
    :cvar shows_under_a_gp: Whether it may matter to a GP although an affine fit has no use for it.
    :ivar settings: What it took from the data and is no tensor, as plain values that are saved with it.
    :ivar gain: Its columns of ``B``, ``F`` or ``L``, and ``slot`` says which: ``"jump"``, ``"output"`` or ``"level"``.
    :ivar input_names: A name for each of its ``v``, as ``regressor_names`` has for each of its ``w``.
    :ivar constants: The number of its ``z``.
    :ivar degree: Its ``v`` are close to polynomials of this degree over times up to ``longest``, in the user's unit.
    """

    name: ClassVar[str]
    arguments: ClassVar[dict[str, Any]] = {}
    condition: ClassVar[str] = "time"
    slot: ClassVar[Slot] = "output"
    needs_smoother: ClassVar[bool] = False
    changes_units: ClassVar[bool] = False
    shows_under_a_gp: ClassVar[bool] = False

    def __init__(self) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {}
        self.gain: Gain | None = None
        self.input_names: list[str] = []
        self.regressor_names: list[str] = []
        self.constants, self.degree, self.longest = 0, 0, math.inf

    # Reading its argument, and saving itself

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        """The part that these arguments of ``GPSDE`` ask for, or None."""
        return None

    @classmethod
    def count_inputs(cls, options: Options) -> int:
        """How many inputs the drift has for this part, if it reads them."""
        return 0

    def options(self) -> dict[str, Any]:
        """Plain values from which :meth:`read` builds it again. The values of its tensors are saved beside them."""
        return dict.fromkeys(list(self.arguments)[:1], True)

    def as_given(self, scaling: Scaling) -> dict[str, Any]:
        """The arguments of ``fit_gpsde`` that ask for it as it is, with what it holds fixed in the user's units."""
        return self.options()

    def summary(self, reader: Reader) -> str | None:
        """Its line in ``print(model)``."""
        return None

    # Units

    def measure(self, records: Sequence[TimeSeries]) -> None:
        """Take its own units from the training records."""

    def standardize(self, scaling: Scaling) -> None:
        """Convert what the user gave it, now that the model's units are set."""

    def pin_states(self, scaling: Scaling) -> Tensor | None:
        """Stop any centring that shifts the states. Returns what that adds to each standardised channel (``P``)."""
        return None

    # Its slots. Times are standardised, and count from the start of each one's record.

    def inputs(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        """Each of its ``v`` at these times."""
        return []

    def input_units(self) -> Affine:
        """The units in which a user's drift reads its ``v``."""
        return Affine(len(self.input_names))

    def inputs_given(self, value: Any, reader: Reader) -> Tensor:
        """Its ``v`` (``... x k``) for a value of its ``condition``."""
        known, times = reader.at_times(value, self.condition)
        return known.stacked(self.inputs(known, times, 0 * times.long()), times).mT.squeeze(0)

    def typical_inputs(self, average: Tensor) -> Tensor:
        """Settings of its ``v`` (``n x k``) to average the drift over if none is given, from the data's average."""
        return average[None]

    def regressors(self, known: Inputs, times: Tensor, record: Tensor) -> list[Tensor]:
        """Each of its ``w`` at these times."""
        return []

    def lags(self) -> Tensor | None:
        """The time that each control takes to reach the drift (``U``), in the user's unit."""
        return None

    @property
    def reads_present_controls(self) -> bool:
        """Whether it needs the controls at the time of each value."""
        return False

    def value_map(self) -> ValueMap | None:
        """``h``."""
        return None

    def kick_units(self) -> Tensor | None:
        """One standardised unit of each kind of its ``a``."""
        return None

    def reading_key(self) -> Any:
        """Parts whose keys are equal read a record alike. None says that it has no part in reading."""
        return self.options(), self.settings

    @classmethod
    def check_record(cls, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        """Refuse a record that a model cannot read. This is asked whether or not the model has the part."""

    # The search of fit_gpsde. The defaults suit a part that is either on or off.

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        """Its fields of the plainest form that has what was given. It refuses arguments that the records contradict."""
        return {name: True for name in list(cls.arguments)[:1] if task.options.get(name)}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        """Changes of a form that are worth a fit."""
        return [{name: not chosen.get(name)} for name in list(cls.arguments)[:1] if task.is_open(name)]

    @classmethod
    def searches(cls, search: Search, parent: Any) -> Iterator[Callable[[], Any]]:
        """Searches of its own for a better candidate than the parent, each of several fits."""
        return iter(())

    @classmethod
    def learn(cls, search: Search, parent: Any) -> Any:
        """The parent with what the user asked to have learned, if no gradient step can learn that."""
        return parent

    @classmethod
    def standard_errors(cls, search: Search, parent: Any) -> Tensor | None:
        """Those of the values that it found by a search, in the user's units."""
        return None

    @classmethod
    def options_for(cls, chosen: Choices, task: Task, sizes: Sizes) -> dict[str, Any]:
        """The arguments of ``GPSDE`` for a form."""
        return {name: chosen[name] for name in cls.arguments if chosen.get(name)}

    @classmethod
    def complexity(cls, chosen: Choices) -> int:
        """How many choices it adds to a form."""
        return sum(bool(chosen.get(name)) for name in cls.arguments)

    @classmethod
    def searched_values(cls, chosen: Choices, task: Task) -> int:
        """How many of its values in a form were fitted by a search."""
        return 0

    @classmethod
    def describe(cls, chosen: Choices) -> str | None:
        """Its words in the description of a form."""
        return cls.name.replace("_", " ") if cls.complexity(chosen) else None

    @classmethod
    def doubt(cls, task: Task) -> str | None:
        """A warning that the records cannot settle something about it, with the remedy."""
        return None


def listed(values: Tensor, names: Sequence[str] | None = None, most: int = 8) -> str:
    """Numbers for one line of a summary. Of more than ``most``, only the range is shown."""
    flat = values.flatten().tolist()
    if len(flat) > most:
        return f"{len(flat)} values from {min(flat):.3g} to {max(flat):.3g}"
    labels = [f"{name} " for name in names] if names else [""] * len(flat)
    return ", ".join(f"{label}{value:.3g}" for label, value in zip(labels, flat, strict=True))
