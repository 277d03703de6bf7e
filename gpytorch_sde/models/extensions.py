"""The parts that a model has only if its records call for them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..data.inputs import InputLayout
from ..data.labels import by_name
from ..data.periods import Period, as_list, read_duration
from ..data.transforms import Transform, read_transform
from .gains import Gain, read_gain


def read_periods(periods: Any, clock_time: bool | None = None) -> list[Period]:
    found = [read_duration(period, "periods", clock_time) for period in ([] if periods is None else as_list(periods))]
    if any(period.length == 0 for period in found) or len(set(found)) < len(found):
        raise ValueError(f"periods={periods!r} holds zero, or one period twice. Give each cycle's length once.")
    return found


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


def check_count(count: Any, what: str, least: int = 1) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < least:
        kind = "a positive whole number" if least else "a whole number"
        raise ValueError(f"{what}={count!r} is not {kind}. Use at least {least}, or leave it out.")


class Extensions(torch.nn.Module):
    """A model's transform, the layout of its inputs, and the gains of those that the drift does not read.

    The arguments are those of :class:`~gpytorch_sde.GPSDE`, for ``D`` states, ``P`` channels and ``U`` controls.
    Without any of them it has nothing in its ``state_dict``.

    :param extra_inputs: Whether the drift reads the functions of time and the record effects. If it does not, periods
        and effects act on the output alone.
    :ivar impulse_gain: ``D x J``, or None.
    :ivar offsets: The gain of the emission's inputs (``P x W``), or None.
    :ivar levels: The gain of the ``K`` record effects on the output (``P x K``), or None.
    :ivar copies: Channels that only repeat others, as in :class:`~gpytorch_sde.data.reader.Reader`, or None.
    :ivar effect_error: The standard error of the effects' population mean, or None without effects.
    """

    copies: torch.Tensor | None
    effect_error: torch.Tensor | None

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        control_dim: int,
        extra_inputs: bool = True,
        transform: Any = None,
        impulse_gain: Any = None,
        feedthrough: Any = False,
        delay: Any = None,
        periods: Any = None,
        harmonics: int = 1,
        elapsed_time: bool = False,
        record_effects: int = 0,
    ) -> None:
        super().__init__()
        kinds = read_transform(transform, obs_dim)
        self.transform = Transform(kinds) if any(kinds) else None
        self.extra_inputs, self.record_effects, self.harmonics = extra_inputs, record_effects, harmonics
        self.impulse_gain = None
        if impulse_gain is not None:
            self.impulse_gain = Gain(
                read_gain(impulse_gain, state_dim, None, "impulse_gain", "a column for each kind of impulse")
            )
        delays = None if delay is None else read_delay(delay, control_dim)
        if delays is not None and any(map(math.isnan, delays)):
            raise ValueError("Only fit_gpsde learns a delay. Give GPSDE the one that it finds: fitted.delay.")
        if elapsed_time and not extra_inputs:
            raise ValueError("elapsed_time=True needs a drift that reads it, as one more input after the controls.")
        direct = feedthrough is not False and feedthrough is not None
        if direct and control_dim == 0:
            raise ValueError("feedthrough was given, but there are no controls to feed through. Leave it out.")
        cycles = read_periods(periods)
        self.layout = InputLayout(
            control_dim,
            0 if self.impulse_gain is None else self.impulse_gain.weights.size(1),
            delays,
            cycles,
            [range(2 if extra_inputs else 1, harmonics + 1)] * len(cycles),
            elapsed_time,
            direct,
        )
        offsets = torch.full((obs_dim, self.layout.regressor_dim), torch.nan, dtype=torch.float64)
        if direct:
            offsets[:, :control_dim] = read_gain(
                feedthrough, obs_dim, control_dim, "feedthrough", "True, or a row for each channel"
            )
        self.offsets = Gain(offsets) if offsets.numel() else None
        self.levels = None
        if record_effects:
            through_states = extra_inputs and obs_dim <= state_dim
            self.levels = Gain(offsets.new_full((obs_dim, record_effects), 0.0 if through_states else torch.nan))
            if not through_states:  # At zero the bound is level in it.
                self.levels.weights.data.copy_(0.1 * torch.eye(obs_dim, record_effects))
        self.register_buffer("copies", None)
        self.register_buffer("effect_error", torch.tensor(0.0) if record_effects else None)

    def arguments(self) -> dict[str, Any]:
        """What builds these parts again, with arbitrary values, from the numbers of states and of channels."""
        layout = self.layout
        return {
            "control_dim": layout.control_dim,
            "extra_inputs": self.extra_inputs,
            "transform": None if self.transform is None else list(self.transform.kinds),
            "impulse_gain": None if self.impulse_gain is None else self.impulse_gain.weights.tolist(),
            "feedthrough": layout.feedthrough,
            "delay": None if layout.delay is None else layout.delay.tolist(),
            "periods": [[period.length, period.months] for period in layout.periods],
            "harmonics": self.harmonics,
            "elapsed_time": layout.elapsed is not None,
            "record_effects": self.record_effects,
        }
