"""What the user gave ``fit_gpsde``, checked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ApproximateGP
from torch.distributions import MultivariateNormal

from ..data.controls import Interpolation
from ..data.periods import read_duration
from ..data.series import TimeSeries, names_of
from ..data.transforms import read_transform
from ..marginals import Marginal, SmoothingMarginal
from ..models.extensions import check_count, read_delay, read_periods
from ..models.form import Form
from ..models.parts import drift_shape


@dataclass(frozen=True)
class Given:
    """The arguments of ``fit_gpsde`` that describe the model. Those that were left out are None."""

    state_dim: int | str | None = None
    drift: ApproximateGP | None = None
    likelihood: Likelihood | None = None
    emission: Any = None
    diffusion: Any = None
    noise: Any = None
    initial_distribution: MultivariateNormal | None = None
    linear_mean: Any = None
    num_inducing: int | None = None
    interpolation: Interpolation | None = None
    stable: bool | None = None
    marginal: str | Marginal | None = None
    horizon: Any = None
    transform: Any = None
    impulse_gain: Any = None
    feedthrough: Any = None
    delay: Any = None
    periods: Any = None
    elapsed_time: bool | None = None
    record_effects: int | None = None

    @property
    def names(self) -> list[str]:
        """Those that were given."""
        return [field.name for field in fields(self) if getattr(self, field.name) is not None]

    @property
    def auto(self) -> bool:
        """Whether all that was not given is to be chosen."""
        return isinstance(self.state_dim, str)

    @property
    def smoothing(self) -> bool:
        return self.marginal in (None, "smoothing") or isinstance(self.marginal, SmoothingMarginal)

    def check(self, records: Sequence[TimeSeries]) -> None:
        """Refuse arguments that are wrong in themselves, or that contradict each other or the records."""
        if not isinstance(self.marginal, Marginal) and self.marginal not in (None, "smoothing", "time_aware"):
            raise ValueError(f"marginal={self.marginal!r} is unknown. Use 'smoothing', 'time_aware' or a Marginal.")
        if self.state_dim is not None and not (self.auto and self.state_dim == "auto"):
            if self.auto:
                raise ValueError(f"state_dim={self.state_dim!r} is not a positive whole number. Use one, or 'auto'.")
            check_count(self.state_dim, "state_dim")
        for name, least in (("num_inducing", 1), ("record_effects", 0)):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name, least)
        for first, second, remedy in (
            ("noise", "likelihood", "Set the noise in the likelihood"),
            ("drift", "linear_mean", "Give the drift a mean_module"),
            ("drift", "num_inducing", "The drift has its own"),
        ):
            if {first, second} <= set(self.names):
                raise ValueError(f"fit_gpsde was given both {first}= and {second}=. {remedy}.")
        if self.noise is not None and records[0].noise is not None:
            raise ValueError("fit_gpsde was given both noise= and records with known noise. Leave one out.")
        if self.stable and ({"drift", "linear_mean"} & set(self.names) or not self.smoothing):
            raise ValueError(
                "stable=True damps the default drift's affine mean. Leave out drift=, linear_mean= and marginal=."
            )
        if self.impulse_gain is not None and not any(record.impulse_dim for record in records):
            raise ValueError("impulse_gain= was given, but no record has impulses. Pass impulses= to TimeSeries.")
        if self.record_effects and len(records) < 2:
            raise ValueError(
                "record_effects= tells records apart, but there is only one. Leave it out, or give several."
            )
        self._check_times(records)

    def _check_times(self, records: Sequence[TimeSeries]) -> None:
        clock_time, span = records[0].axis.kind != "number", max(record.end - record.start for record in records)
        if (
            (longest := max((delay for delay in self.delays(records) if not math.isnan(delay)), default=0.0))
            >= span
            > 0
        ):
            raise ValueError(
                f"delay={self.delay!r} is {longest:.6g}, but the longest record spans {span:.6g}, so no control would "
                f"ever act. Give it in the unit of the times{', seconds or a timedelta' if clock_time else ''}."
            )
        if self.lead_time(records) == 0:
            raise ValueError(f"horizon={self.horizon!r} is not a positive time. Give the lead that matters to you.")
        gaps = torch.cat([record.times.diff() for record in records])
        for period in read_periods(self.periods, clock_time):
            turns = gaps[gaps > 0] / period.length
            if len(turns) and turns.min() > 0.99 and (turns - turns.round()).abs().max() < 1e-6:
                raise ValueError(
                    f"periods holds {period}, but all rows lie at one phase of that cycle. Give it in the unit of the "
                    f"times{', which for dates is the second; or give text such as year' if clock_time else ''}."
                )

    def lead_time(self, records: Sequence[TimeSeries]) -> float | None:
        """The horizon in the user's unit."""
        return (
            None
            if self.horizon is None
            else read_duration(self.horizon, "horizon", records[0].axis.kind != "number").length
        )

    def delays(self, records: Sequence[TimeSeries]) -> list[float]:
        """Each control's dead time, with NaN where it is to be learned; or none at all."""
        if self.delay is None:
            return []
        return read_delay(
            self.delay, records[0].control_dim, records[0].axis.kind != "number", names_of(records, "control")
        )

    def states(self, records: Sequence[TimeSeries]) -> int | None:
        """The number of states, if it was given or follows from a part that was."""
        found = {} if self.state_dim is None or self.auto else {"state_dim": int(self.state_dim)}
        if self.drift is not None:
            found["the drift"] = drift_shape(self.drift)[0]
        if isinstance(self.emission, torch.nn.Linear):
            found["the emission"] = self.emission.in_features
        elif self.emission is not None and not callable(self.emission):
            found["the emission"] = torch.atleast_2d(torch.as_tensor(self.emission)).size(-1)
        if self.auto:
            found |= self._implied_states()
        if len(set(found.values())) > 1:
            raise ValueError(f"The numbers of states disagree: {found}. Make them equal.")
        if self.auto and not found and self.emission is not None:
            raise ValueError("state_dim='auto' cannot tell how many states the emission reads. Give the number.")
        return next(iter(found.values()), None if self.auto else records[0].obs_dim)

    def _implied_states(self) -> dict[str, int]:
        found = {}
        if isinstance(self.marginal, Marginal) and self.marginal.state_dim is not None:
            found["the marginal"] = self.marginal.state_dim
        if self.initial_distribution is not None:
            found["initial_distribution"] = len(self.initial_distribution.mean)
        for name, dims in (("diffusion", 1), ("linear_mean", 2), ("impulse_gain", 1)):
            value = getattr(self, name)
            if value is not None and not isinstance(value, str | bool) and torch.as_tensor(value).dim() >= dims:
                found[name] = len(value)
        return found

    def form(self, records: Sequence[TimeSeries]) -> Form:
        """The plainest form that has all that was given."""
        kinds = read_transform(self.transform, records[0].obs_dim, names_of(records, "value"))
        return Form(
            free=self.states(records) or 1,
            transform=kinds if any(kinds) else (),
            delay=tuple(0.0 if math.isnan(delay) else delay for delay in self.delays(records)),
            feedthrough=self.feedthrough is not None and self.feedthrough is not False,
            elapsed_time=bool(self.elapsed_time),
            record_effects=self.record_effects or 0,
        )
