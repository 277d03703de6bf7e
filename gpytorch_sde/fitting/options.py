"""What the user gave ``fit_gpsde``, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ApproximateGP
from torch.distributions import MultivariateNormal

from ..data.controls import Interpolation
from ..data.periods import read_duration
from ..data.series import TimeSeries
from ..data.tables import check_count
from ..marginals import Marginal, SmoothingMarginal
from ..models.checks import drift_shape
from ..parts.base import Options, Task
from ..parts.form import Form
from ..parts.listing import PARTS


@dataclass(frozen=True)
class FitArguments:
    """The arguments of ``fit_gpsde`` that describe the model. Those that were left out are None."""

    state_dim: int | str | None = None
    drift: ApproximateGP | None = None
    likelihood: Likelihood | None = None
    emission: Any = None
    diffusion: Any = None  # numbers or a module
    diffusion_kind: str | None = None
    noise: Any = None
    initial_distribution: MultivariateNormal | None = None
    linear_mean: Any = None
    num_inducing: int | None = None
    interpolation: Interpolation | None = None
    stable: bool | None = None
    marginal: str | Marginal | None = None
    horizon: Any = None
    gp: bool | None = None
    equations: Any = None
    time_unit: Any = None
    parts: Options = field(default_factory=dict)  # the parts' arguments that were given

    @property
    def names(self) -> list[str]:
        """The names of the arguments that were given."""
        own = [field.name for field in fields(self) if field.name != "parts" and getattr(self, field.name) is not None]
        return [*own, *self.parts]

    @property
    def auto(self) -> bool:
        """Whether all that was not given is to be chosen."""
        return isinstance(self.state_dim, str)

    @property
    def smoothing(self) -> bool:
        return self.marginal in (None, "smoothing") or isinstance(self.marginal, SmoothingMarginal)

    @property
    def weighs_long_run(self) -> bool:
        """Whether the fit has drifts to choose among by their forecasts."""
        return self.smoothing and self.drift is None and self.linear_mean is None

    @property
    def states_have_an_origin(self) -> bool:
        """Whether something that was given reads the states, so that a fit may not shift them."""
        return not self.smoothing or bool(
            {"drift", "emission", "initial_distribution", "linear_mean"} & set(self.names)
        )

    def check(self, records: Sequence[TimeSeries]) -> None:
        """Refuse arguments that are wrong in themselves, or that contradict each other or the records."""
        if not isinstance(self.marginal, Marginal) and self.marginal not in (None, "smoothing", "time_aware"):
            raise ValueError(f"marginal={self.marginal!r} is unknown. Use 'smoothing', 'time_aware' or a Marginal.")
        if self.state_dim is not None and not (self.auto and self.state_dim == "auto"):
            if self.auto:
                raise ValueError(f"state_dim={self.state_dim!r} is not a positive whole number. Use one, or 'auto'.")
            check_count(self.state_dim, "state_dim")
        if self.equations is not None and not isinstance(self.equations, torch.nn.Module):
            raise TypeError(
                f"equations is a {type(self.equations).__name__}. Give Equations(...) or a torch.nn.Module."
            )
        self.rate_unit(records)
        if self.gp is not None and not isinstance(self.gp, bool):
            raise TypeError(f"gp={self.gp!r} is not True, False or None. Pass a GP of your own as drift=.")
        if self.equations is not None and not self.smoothing:
            raise ValueError(
                "fit_gpsde fits equations= with the smoother. Leave out marginal=, or use the standard loop."
            )
        if self.gp is False and (self.drift is not None or not self.smoothing):
            raise ValueError("gp=False rules out the GP that drift= and an encoder's fit have. Leave one of them out.")
        if self.diffusion_kind == "gp" and not self.smoothing:
            raise ValueError(
                "fit_gpsde chooses the kernel of diffusion='gp' with the smoother. Leave out marginal=, or train "
                "GPSDE(..., diffusion='gp') in the standard loop."
            )
        if self.num_inducing is not None:
            check_count(self.num_inducing, "num_inducing")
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
        for kind in PARTS:
            kind.plainest(self.task(records))
        if self.lead_time(records) == 0:
            raise ValueError(f"horizon={self.horizon!r} is not a positive time. Give the lead that matters to you.")

    def admits(self, form: Form) -> bool:
        """Whether a form has the GPs that the user insisted on."""
        return (form.gp or not self.gp) and (form.varying_diffusion or self.diffusion_kind != "gp")

    def task(self, records: Sequence[TimeSeries]) -> Task:
        """This call as the parts see it."""
        return Task(records, self.parts, self.names, self.auto, self.smoothing)

    def rate_unit(self, records: Sequence[TimeSeries]) -> float:
        """Return the time that rates refer to, in seconds for dates and timedeltas."""
        if self.time_unit is None:
            return 1.0
        if records[0].axis.kind == "number":
            raise ValueError(
                f"time_unit={self.time_unit!r} needs dates or timedeltas. Numbers are their own unit; leave it out."
            )
        if not (length := read_duration(self.time_unit, "time_unit", True).length) > 0:
            raise ValueError(f"time_unit={self.time_unit!r} has no length. Give one such as 'day'.")
        return length

    def lead_time(self, records: Sequence[TimeSeries]) -> float | None:
        """The horizon in the user's unit."""
        return (
            None
            if self.horizon is None
            else read_duration(self.horizon, "horizon", records[0].axis.kind != "number").length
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
            value = getattr(self, name, self.parts.get(name))
            if (
                value is not None
                and not isinstance(value, str | bool | torch.nn.Module)
                and torch.as_tensor(value).dim() >= dims
            ):
                found[name] = len(value)
        return found

    def form(self, records: Sequence[TimeSeries]) -> Form:
        """The plainest form that has all that was given."""
        choices = {name: value for kind in PARTS for name, value in kind.plainest(self.task(records)).items()}
        full, no_gp = self.diffusion_kind == "full", self.gp is False
        return Form(
            free=self.states(records) or 1, correlated=full, gp_ruled_out=no_gp, equations=self.equations is not None
        ).changed(**choices)
