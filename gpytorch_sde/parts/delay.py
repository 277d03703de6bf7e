"""Controls that act on the drift only after a dead time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.labels import by_name
from ..data.periods import read_duration
from ..data.reader import Reader
from ..data.scaling import DoubleBuffers
from ..data.series import names_of
from ..data.tables import as_list
from ..numerics.failures import may_fail
from .base import Choices, Options, Part, Search, Sizes, Task, listed

_HALVINGS = 4  # of the search's step
_WORTH_A_SEARCH = 3.0  # nats that a lag gains in a regression
_LEAST_GAIN = 0.1  # nats, for a step of the search
_STEPS_PER_TRIAL = 4


def read_delay(
    delay: Any, control_dim: int, clock_time: bool | None = None, names: Sequence[str] | None = None
) -> list[float]:
    """A dead time for each control, in the user's unit, with NaN for one that is to be learned."""
    if control_dim == 0:
        raise ValueError(f"delay={delay!r} was given, but there are no controls to delay. Leave it out.")
    if isinstance(delay, dict) and names is not None and set(delay) <= set(names):
        delay = [delay.get(name, 0.0) for name in names]
    entries = as_list(by_name(delay, names, "delay"))
    if len(entries) not in (1, control_dim):
        raise ValueError(
            f"delay={delay!r} has {len(entries)} entries. Give one, or one for each of the {control_dim} controls."
        )
    lengths = [
        math.nan if isinstance(entry, str) and entry == "learn" else read_duration(entry, "delay", clock_time).length
        for entry in entries
    ]
    return lengths * (control_dim // len(lengths))


class Delay(Part, DoubleBuffers):
    """The drift reads ``c(t - tau)``.

    :ivar times: ``tau`` (``U``), in the user's unit.
    """

    name = "delay"
    arguments: ClassVar = {"delay": None}
    times: Tensor

    def __init__(self, times: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("times", torch.tensor(times, dtype=torch.float64))

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        if options["delay"] is None:
            return None
        times = read_delay(options["delay"], sizes.controls)
        if any(map(math.isnan, times)):
            raise ValueError("Only fit_gpsde learns a delay. Give GPSDE the one that it finds: fitted.delay.")
        return cls(times)

    def options(self) -> dict[str, Any]:
        return {"delay": self.times.tolist()}

    def summary(self, reader: Reader) -> str:
        return f"delay: {listed(self.times, reader.input_names[: len(self.times)])}"

    def lags(self) -> Tensor:
        return self.times

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        times = tuple(0.0 if math.isnan(time) else time for time in _given(task))
        if (longest := max(times, default=0.0)) >= _longest_span(task) > 0:
            raise ValueError(
                f"delay={task.options['delay']!r} is {longest:.6g}, but the longest record spans "
                f"{_longest_span(task):.6g}, so no control would ever act. Give it in the unit of the "
                f"times{', seconds or a timedelta' if task.clock_time else ''}."
            )
        return {"delay": times}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        return []

    @classmethod
    def learn(cls, search: Search, parent: Any) -> Any:
        controls = _to_learn(search.task)
        return _searched(search, parent, controls) if controls else parent

    @classmethod
    def searches(cls, search: Search, parent: Any) -> Iterator[Callable[[], Any]]:
        """From the parent, and with one state fewer, since a further state can pass for part of a delay."""
        task, controls = search.task, _to_learn(search.task)
        if not task.auto or not task.records[0].control_dim:
            return
        if task.is_open("delay") and any(parent.form.delay):
            controls = [control for control, time in enumerate(parent.form.delay) if time]
        elif task.is_open("delay"):
            lags = enumerate(search.lags(parent)[0])
            controls = [control for control, (lag, gain) in lags if lag and gain > _WORTH_A_SEARCH]
        for base in (parent, search.smaller(parent)) if controls else ():
            if base is not None:
                yield partial(_searched, search, base, controls)

    @classmethod
    def standard_errors(cls, search: Search, parent: Any) -> Tensor | None:
        """From how fast the profile likelihood falls on either side of each dead time that was learned."""
        times, task = parent.form.delay, search.task
        controls = [own for own, time in enumerate(times) if time] if task.is_open("delay") else _to_learn(task)
        if not controls:
            return None
        errors, resolution = torch.zeros(len(times), dtype=torch.float64), search.lags(parent)[1]
        for control in controls:
            step = resolution / 4
            for _ in range(2):  # The second step is about one standard error.
                sides = [time for time in (times[control] + step, times[control] - step) if time >= 0]
                delays = [(*times[:control], time, *times[control + 1 :]) for time in sides]
                falls = [parent.bound - search.refit(parent, {"delay": own}, _STEPS_PER_TRIAL).bound for own in delays]
                step = step / math.sqrt(max(2 * sum(falls) / len(falls), 0.01))
            errors[control] = math.hypot(step, resolution / 2**_HALVINGS / math.sqrt(3))  # with the search's own grain
        return errors

    @classmethod
    def complexity(cls, chosen: Choices) -> int:
        return sum(map(bool, chosen["delay"]))

    @classmethod
    def searched_values(cls, chosen: Choices, task: Task) -> int:
        given = _given(task) or [math.nan] * len(chosen["delay"])
        return sum(math.isnan(own) and time > 0 for own, time in zip(given, chosen["delay"], strict=False))

    @classmethod
    def describe(cls, chosen: Choices) -> str | None:
        return "delay " + "/".join(f"{time:.3g}" for time in chosen["delay"]) if any(chosen["delay"]) else None


def _given(task: Task) -> list[float]:
    """Each control's dead time as it was given, with NaN where it is to be learned; or none at all."""
    if "delay" not in task.options:
        return []
    records = task.records
    return read_delay(task.options["delay"], records[0].control_dim, task.clock_time, names_of(records, "control"))


def _to_learn(task: Task) -> list[int]:
    return [control for control, time in enumerate(_given(task)) if math.isnan(time)]


def _longest_span(task: Task) -> float:
    return max(record.end - record.start for record in task.records)


def _searched(search: Search, parent: Any, controls: list[int]) -> Any:
    """The parent with the dead times of these controls searched for, from where a regression finds them."""
    lags, step = search.lags(parent)
    present = parent.form.delay or (0.0,) * len(lags)
    guess = tuple(lags[control][0] if control in controls else own for control, own in enumerate(present))
    best = parent
    if guess != present:
        best = max(best, search.refit(parent, {"delay": guess}, afresh=True), key=lambda fit: fit.bound)
    for control in controls:
        best = _pattern_search(search, best, control, step)
    return search.refit(best, {})


def _pattern_search(search: Search, best: Any, control: int, step: float) -> Any:
    """Move one dead time by a step for as long as that gains, and then halve the step."""
    resolution, seen = step / 2**_HALVINGS, set[int]()
    while step > 1.5 * resolution:
        times = list(best.form.delay or (0.0,) * search.task.records[0].control_dim)
        seen.add(round(times[control] / resolution))
        before = best
        for time in (times[control] + step, times[control] - step):
            place = round(time / resolution)
            if best is before and place >= 0 and time <= _longest_span(search.task) / 2 and place not in seen:
                seen.add(place)
                with may_fail("a step of the search for a delay"):
                    delay = (*times[:control], max(time, 0.0), *times[control + 1 :])
                    trial = search.refit(best, {"delay": delay}, _STEPS_PER_TRIAL)
                    best = trial if trial.bound > best.bound + _LEAST_GAIN else best
        step = step / 2 if best is before else step
    return best
