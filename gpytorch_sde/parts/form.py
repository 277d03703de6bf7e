"""What ``fit_gpsde`` chose, and what it chose from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..data.dataframes import require_pandas
from .listing import PARTS

CHOICE_PRICE = 3.0  # nats, or odds of twenty to one: strong evidence, on the scale of Kass and Raftery (1995)

WANDERING = ("level", "drift", "trend", "damped trend")


class Component(NamedTuple):
    """States of a given kind, one set for each channel, which add to that channel.

    :ivar kind: ``"level"`` wanders; ``"trend"`` has a slope that wanders; ``"damped trend"`` has one that fades;
        ``"decay"`` returns to zero; ``"cycle"`` is a damped oscillation; and ``"season"`` is an undamped one, with
        ``harmonics`` multiples of its frequency. ``"drift"``, a level whose slope is certain to stay as it is, is found
        only in saved models.
    """

    kind: str
    harmonics: int = 1

    @property
    def size(self) -> int:
        """The number of states per channel."""
        return 1 if self.kind in ("level", "drift", "decay") else 2 * self.harmonics

    def __str__(self) -> str:
        return self.kind + (f" of {self.harmonics} harmonics" if self.harmonics > 1 else "")


@dataclass(frozen=True)
class Form:
    """The structure of a model, apart from the values of its parameters.

    :ivar free: The number of states whose dynamics are unconstrained.
    :ivar components: Further states, of given kinds.
    :ivar gp: Whether the drift has a GP on top of its affine mean.
    :ivar gp_ruled_out: Whether the user said that the drift has no GP, so that no doubt about its form is left.
    :ivar equations: Whether the user's equations stand in the place of the affine mean.
    :ivar transform: The kind for each channel, or none at all.
    :ivar delay: The dead time of each control in the user's unit, or none at all.
    :ivar feedthrough: Whether the controls also act on the output at once.
    :ivar elapsed_time: Whether the drift reads the time since a record's start.
    :ivar record_effects: The number of unknown constants that each record has.
    :ivar idle_controls: The indices of the controls whose gain in the affine mean is zero.
    :ivar harmonics: The number of multiples of each known period's frequency.
    :ivar correlated: Whether the diffusion is a full matrix although the states are the channels.
    :ivar varying_diffusion: Whether the diffusion is a GP of the states and the controls.
    :ivar coarse_noise: If not zero, each channel's noise is held above this share of its standard deviation, and above
        what as many principal components as there are states leave.
    :ivar min_decay: The least rate at which every mode of the affine mean decays, per typical gap.
    :ivar others: The choices of parts that have no field of their own, as pairs of a name and a value.
    """

    free: int = 0
    components: tuple[Component, ...] = ()
    gp: bool = False
    transform: tuple[str | None, ...] = ()
    delay: tuple[float, ...] = ()
    feedthrough: bool = False
    idle_controls: tuple[int, ...] = ()
    harmonics: int = 1
    elapsed_time: bool = False
    record_effects: int = 0
    correlated: bool = False
    coarse_noise: float = 0.0
    min_decay: float = 0.0
    others: tuple[tuple[str, Any], ...] = ()
    varying_diffusion: bool = False
    gp_ruled_out: bool = False
    equations: bool = False

    @property
    def choices(self) -> dict[str, Any]:
        """All that was chosen, by name."""
        return vars(self) | dict(self.others)

    def changed(self, **choices: Any) -> Form:
        """The form with these choices in place of its own."""
        others = dict(self.others) | {name: value for name, value in choices.items() if name not in vars(self)}
        own = {name: value for name, value in choices.items() if name in vars(self)}
        return replace(self, **own, others=tuple(sorted(pair for pair in others.items() if pair[1])))

    def state_dim(self, channels: int) -> int:
        """The number of states, for this many channels."""
        return self.free + channels * sum(component.size for component in self.components)

    @property
    def log_prior(self) -> float:
        """The log prior probability of the form, up to a constant.

        The best of many forms owes some of its lead to chance, and a part that chance put in does harm far ahead. So
        each choice must bring strong evidence: each state, part and control, and a GP's amplitude and lengthscale.
        The harmonics of a season are one choice.

        That a series returns to a fixed level is a claim too, and so is a slope that fades. So the form to beat only
        wanders, as in a test for a unit root, and wandering counts as a choice only beside free states.
        """
        states = self.free + sum(
            (self.free > 0) + (own.kind == "damped trend") if own.kind in WANDERING else min(own.size, 2)
            for own in self.components
        )
        parts = sum(kind.complexity(self.choices) for kind in PARTS)
        return -CHOICE_PRICE * (
            states + parts + 2 * (self.gp + self.varying_diffusion) + self.correlated - len(self.idle_controls)
        )

    @property
    def predictor(self) -> bool:
        """Whether it gives up evidence for the sake of long forecasts."""
        return self.min_decay > 0 or self.coarse_noise > 0

    def __str__(self) -> str:
        states = [str(component) for component in self.components]
        if self.free:
            states.append(f"{self.free} state{'s' if self.free > 1 else ''}")
        options = {
            "equations": self.equations,
            "GP": self.gp,
            "affine": not (self.gp or self.equations),
            **{text: True for kind in PARTS if (text := kind.describe(self.choices))},
            "without control " + "/".join(map(str, self.idle_controls)): self.idle_controls,
            "correlated diffusion": self.correlated,
            "varying diffusion": self.varying_diffusion,
            f"noise above {self.coarse_noise:.0%}": self.coarse_noise,
            f"damped at {self.min_decay:.2g}": self.min_decay,
        }
        return ", ".join([" + ".join(states), *(text for text, applies in options.items() if applies)])


@dataclass(frozen=True)
class Candidate:
    """One model that ``fit_gpsde`` tried.

    :ivar form: Its structure. ``str(form)`` describes it.
    :ivar state_dim: Its number of states.
    :ivar evidence: An estimate of its log marginal likelihood, in nats and the user's units. Higher is better.
    :ivar forecast_error: The mean CRPS of its forecasts within the training records up to the horizon, in standard
        deviations of the values, or None if it was not scored so. Lower is better.
    :ivar kept: Whether it is the model that was returned.
    :ivar reason: Why it was kept, or why not.
    """

    form: Form
    state_dim: int
    evidence: float
    forecast_error: float | None
    kept: bool
    reason: str


class Candidates(list[Candidate]):
    """A list of :class:`Candidate`, the one that was kept first. It prints as a table."""

    def to_frame(self) -> Any:
        """The same as a DataFrame."""
        return require_pandas().DataFrame([{**vars(entry), "form": str(entry.form)} for entry in self])

    def __repr__(self) -> str:
        width = max((len(str(entry.form)) for entry in self), default=4)
        lines = [f"{'form':{width}}  {'evidence':>10}  {'error':>6}  outcome"]
        for entry in self:
            error = "" if entry.forecast_error is None else f"{entry.forecast_error:.3f}"
            lines.append(f"{entry.form!s:{width}}  {entry.evidence:10.1f}  {error:>6}  {entry.reason}")
        return "\n".join(lines)


def form_from(fields: dict[str, Any]) -> Form:
    """A form from its fields as a file holds them."""
    fields = {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
    return Form(**{**fields, "components": tuple(Component(*entry) for entry in fields["components"])})
