"""Following a record as its rows arrive."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from ..data.batch import Rows
from ..data.inputs import Known, joined, since
from ..data.labels import by_name
from ..data.series import TimeSeries
from ..data.steps import Steps
from ..data.tables import as_table, observed_rows
from ..numerics import stacks
from ..numerics.draws import next_seed, seeded_generator
from .arguments import Plan, read_times, with_plan
from .ensemble import Mixture
from .filtering import EnsembleFilter, Filtered, as_filtered, summarize
from .queries import average_noise, setting
from .result import Prediction, States
from .simulation import require_reachable, require_room_for_paths, simulate_paths
from .states import StateReader

_FILTERED_ROWS = 64  # of a long record; the smoother is quicker for those before


def _one_row(data: Any, names: Any, what: str) -> Tensor | None:
    if data is None:
        return None
    data = by_name(data, names, what)
    if not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
        data = [data]
    return as_table(data, what, allow_missing=True).reshape(1, -1)


class Tracker:
    """The state of one record, which takes new rows one at a time at a constant cost. ``model.track`` builds it.

    It holds its own copy of the model, so further training does not change it.

    Example:
        >>> tracker = model.track(series)
        >>> tracker.update(31.0, [0.4], controls=[1.0]).residuals
        >>> tracker.forecast([32.0, 33.0], controls=[1.0, 1.0]).mean
    """

    @torch.no_grad()
    def __init__(self, states: StateReader, series: TimeSeries, generator: torch.Generator) -> None:
        self._system = system = states.system
        self._names, self._control_names = series.value_names, system.reader.control_names or series.control_names
        self._noise, self._known = average_noise(system, series), Known.of(series, system.reader.layout.lookback)
        observed = observed_rows(series.values)
        exact = system.exact and series.censored is None
        count = 0 if exact else _FILTERED_ROWS
        if len(observed) > count:
            head = series._piece(0, int(observed[-count - 1]) + 1)
            start, self._known = Mixture.gaussian(*states.final([head])), self._known._replace(start=head.end)
        else:
            mean, root = system.initial(system.reader.read(series))
            start = Mixture.gaussian(mean, stacks.mm(root, stacks.t(root)))
        self._filter = EnsembleFilter(system, start, generator)
        if count:
            index = observed[-count:]
            self._absorb(self._known, series.times[index], series, index)
        self._forget(self._known, series.end)

    @property
    def time(self) -> Any:
        """The time of the last row, in the record's kind."""
        return self._known.axis.decode(torch.tensor([self._known.start], dtype=torch.float64))[0]

    def _forget(self, known: Known, now: float) -> None:
        """Move on to ``now``, and keep only those inputs that can still act."""
        controls, impulses = known.controls, known.impulses
        if controls is not None:
            controls = since(controls, now - self._system.reader.layout.lookback)
            controls = controls[0].clone(), controls[1].clone()
        if impulses is not None:
            impulses = impulses[0][impulses[0] >= now], impulses[1][impulses[0] >= now]
        self._known = known._replace(start=now, controls=controls, impulses=impulses)

    def _absorb(self, known: Known, times: Tensor, series: TimeSeries, index: Tensor) -> tuple[Tensor, Tensor]:
        """Filter some rows of a record, at the given encoded times. Returns the last one's summary and log density."""
        reader = self._system.reader
        inputs, record = reader.inputs([known]), torch.zeros_like(index)
        clock, values = (times - known.start) / inputs.unit, series.values[index]
        noise = self._noise if series.noise is None else reader.known_noise(values, series.noise[index])
        censored = None if series.censored is None else series.censored[index].to(values)
        rows = Rows(reader.standardize(values)[0], noise, inputs.regressors(clock, record), censored)
        ensemble = copy.copy(self._filter)  # so that a failure leaves the tracker as it was
        vars(ensemble).update(
            {name: value.clone() for name, value in vars(ensemble).items() if isinstance(value, Tensor)}
        )
        *_, (_, outputs, log_density) = ensemble.run(
            Steps.through(inputs, clock.new_zeros(1), clock, record, len(index)), rows
        )
        self._filter = ensemble
        return summarize(self._system, outputs, rows.select(slice(-1, None)), ensemble.generator), log_density

    @torch.inference_mode(False)
    @torch.no_grad()
    def update(
        self,
        time: Any,
        values: Any,
        controls: Any = None,
        *,
        impulses: Any = None,
        noise: Any = None,
        censored: Any = None,
    ) -> Filtered:
        """Take one more row, and return how it was predicted. If that fails, the tracker stays as it was.

        :param time: One time of the record's kind, not before the last row.
        :param values: One value for each of the ``P`` channels, NaN where missing.
        :param controls: The controls from this time on. They may be left out if those already known reach this far.
        :param impulses: The amount of each kind that is given at this time, just after the values were measured.
        :param noise: This row's known noise variances. By default, the record's average or the model's.
        :param censored: For each value, -1 for "at most this", +1 for "at least this", and 0 for a measurement.
        """
        reader, known = self._system.reader, self._known
        times = read_times(reader, known.axis, time, 1)
        if len(times) != 1 or times[0] < known.start:
            raise ValueError(
                f"update was given {len(times)} times, from {known.axis.show(times.min())}. Give one, at or after the "
                f"last row's, {known.axis.show(known.start)}."
            )
        row = self._row(times, _one_row(values, reader.value_names or self._names, "values"), noise, censored)
        plan = Plan(
            _one_row(controls, self._control_names, "controls"),
            None,
            _one_row(impulses, reader.impulse_names, "impulses"),
        )
        later = known.controls
        known = with_plan(reader, known, times, plan, self._control_names, states_only=bool(row.values.isnan().all()))
        if later is not None and known.controls is not None and later[0][-1] > known.controls[0][-1]:
            known = known._replace(
                controls=joined(known.controls, (later[0][later[0] > times], later[1][later[0] > times]))
            )
        require_reachable(self._system, known, times)
        table, log_density = self._absorb(known, times, row, torch.zeros_like(times, dtype=torch.long))
        self._forget(known, float(times))
        return as_filtered(self._system, row, table, log_density)

    def _row(self, times: Tensor, values: Tensor | None, noise: Any, censored: Any) -> TimeSeries:
        """The row as a checked record on the tracker's time axis."""
        system = self._system
        if values is None or values.size(-1) != system.observations.obs_dim:
            raise ValueError(
                f"values must hold one number for each of the {system.observations.obs_dim} channels, or NaN."
            )
        empty = bool(values.isnan().all())
        noise = None if noise is None else torch.as_tensor(noise, dtype=torch.float64)
        row = TimeSeries(
            times,
            torch.ones_like(values) if empty else values,
            noise=noise if noise is None or noise.dim() < 2 else noise.reshape(1, -1, values.size(-1)).squeeze(1),
            censored=_one_row(censored, self._names, "censored"),
            value_names=self._names,
        ).to(system.reader.device)
        row.values, row.axis = values.to(row.values), self._known.axis
        system.check_values(row)
        return row

    @torch.inference_mode(False)
    def forecast(
        self,
        times: Any,
        controls: Any = None,
        *,
        control_times: Any = None,
        impulses: Any = None,
        impulse_times: Any = None,
        num_samples: int = 512,
        seed: int | None = None,
    ) -> Prediction:
        """Continue from the last row. The arguments are those of :meth:`GPSDE.forecast`."""
        system, known, generator = self._system, self._known, seeded_generator(seed, self._system.reader.device)
        query = read_times(system.reader, known.axis, times, num_samples)
        if query.min() < known.start:
            raise ValueError(
                f"The forecast time {known.axis.show(query.min())} is before the last row, at "
                f"{known.axis.show(known.start)}. Use model.smooth for the past."
            )
        known = with_plan(
            system.reader, known, query, Plan(controls, control_times, impulses, impulse_times), self._control_names
        )
        require_reachable(system, known, query)
        require_room_for_paths(num_samples, len(query), system.size + system.observations.obs_dim)
        start = self._filter.mixture.draw(num_samples, generator).transpose(0, 1)
        [paths] = simulate_paths(system, [known], start, [query], generator, True)
        about = setting(system, known, query, self._names, self._noise)
        return Prediction(
            system,
            about,
            States(~paths.diverged.isnan(), paths.states, parameter_draws=paths.parameter_draws),
            next_seed(generator),
        )

    def __repr__(self) -> str:
        return f"Tracker(at {self.time})"
