"""Monotone maps of the values, behind which noise of constant size stands for noise that depends on the level.

If ``z = h(y)`` has the constant diffusion ``G``, then ``y`` has the diffusion ``G / h'(y)`` (Lamperti's transform).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..data.reader import Reader, describe_value
from ..data.series import TimeSeries, names_of
from ..data.tables import as_list, first_index
from ..likelihoods.observations import ObservationModel
from .base import Choices, Options, Part, Sizes, Task

KINDS = (None, "log", "logit", "learn")

_SEGMENTS = 5
_MOST_SEARCHED = 3  # channels for which the search tries a learned map
# Arguments that describe the transformed values, and so rule out a search for the transform
_IN_ITS_UNITS = {
    "drift",
    "likelihood",
    "emission",
    "diffusion",
    "noise",
    "initial_distribution",
    "linear_mean",
    "feedthrough",
}
_EXPONENT_SCALE, _BEND_SCALE = 1.0, 0.3  # prior standard deviations: of the mean exponent, and of its changes


def read_transform(transform: Any, channels: int, names: Sequence[str] | None = None) -> tuple[str | None, ...]:
    """One kind for each channel, from one for all, a list, or a dictionary by the channels' names."""
    if isinstance(transform, dict):
        if unknown := [name for name in transform if name not in (names or ())]:
            raise ValueError(f"transform names {unknown}, but the channels are {names}. Use their names, or a list.")
        transform = [transform.get(name) for name in names or ()]
    kinds = [None if kind in ("none", "identity") else kind for kind in as_list(transform)]
    if len(kinds) not in (1, channels) or any(kind not in KINDS for kind in kinds):
        raise ValueError(
            f"transform={transform!r} is unknown. Give 'log', 'logit', 'learn' or None, or one of those for each of "
            f"the {channels} channels."
        )
    return tuple(kinds * (channels // len(kinds)))


def _exprel(x: Tensor) -> Tensor:
    """``(exp(x) - 1) / x``."""
    small = x.abs() < 1e-8
    return (1 + x / 2).where(small, x.expm1() / x.where(~small, 1.0))


def _logrel(x: Tensor) -> Tensor:
    """``log(1 + x) / x``."""
    small = x.abs() < 1e-8
    return (1 - x / 2).where(small, x.log1p() / x.where(~small, 1.0))


class Spline:
    """A monotone ``g(u)`` whose log slope is piecewise linear, and which keeps its first and last knot in place.

    If ``u`` is a logarithm, each piece is a Box-Cox power with that piece's exponent. Beyond the knots an exponent
    goes on only if it keeps ``g`` unbounded.

    :param knots: ``J + 1`` rising values of ``u``.
    :param exponents: The derivative of the log slope on each of the ``J`` pieces.
    """

    def __init__(self, knots: Tensor, exponents: Tensor) -> None:
        change = exponents * knots.diff()
        log_slopes = torch.nn.functional.pad(change.cumsum(0), (1, 0))
        rise = torch.nn.functional.pad((log_slopes[:-1].exp() * knots.diff() * _exprel(change)).cumsum(0), (1, 0))
        stretch = (knots[-1] - knots[0]) / rise[-1]
        self.knots, self.levels, self.log_slopes = knots, knots[0] + stretch * rise, log_slopes + stretch.log()
        self.exponents = torch.cat([exponents[:1].clamp_max(0), exponents, exponents[-1:].clamp_min(0)])

    def _piece(self, borders: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The knot from which each point is reached, and the exponent on the way."""
        piece = torch.searchsorted(borders.detach().contiguous(), x.detach().nan_to_num().contiguous(), right=True)
        return (piece - 1).clamp_min(0), self.exponents[piece]

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``g``, ``log g'`` and ``g'' / g'``."""
        knot, exponent = self._piece(self.knots, u)
        distance, log_slope = u - self.knots[knot], self.log_slopes[knot]
        value = self.levels[knot] + log_slope.exp() * distance * _exprel(exponent * distance)
        return value, log_slope + exponent * distance, exponent

    def inverse(self, z: Tensor) -> Tensor:
        knot, exponent = self._piece(self.levels, z)
        distance = (z - self.levels[knot]) / self.log_slopes[knot].exp()
        return self.knots[knot] + distance * _logrel(exponent * distance)


def exponent_residuals(exponents: Tensor) -> Tensor:
    """Standard normal under the prior of a learned map's exponents (``... x J``), which favours one smooth power."""
    return torch.cat([exponents.mean(-1, keepdim=True) / _EXPONENT_SCALE, exponents.diff() / _BEND_SCALE], -1)


class _SmoothPower(torch.nn.Module):
    def log_prob(self, exponents: Tensor) -> Tensor:
        return -0.5 * exponent_residuals(exponents).square().sum()


class Transform(Part):
    """A map ``z = h(y)`` for each of ``P`` channels: none, the logarithm, the logit, or a learned one.

    A learned map is a :class:`Spline` of a base that respects the values' range: the logit of shares that
    reach 1, the logarithm of anything else that is never negative, or else the value itself. If the values reach the
    end of that range, the base is of values that are moved inward by a ``margin``.
    """

    name, changes_units = "transform", True
    arguments: ClassVar = {"transform": None}
    base: Tensor  # an index into KINDS
    margin: Tensor
    unit: Tensor
    knots: Tensor

    def __init__(self, kinds: Sequence[str | None]) -> None:
        super().__init__()
        self.kinds, count = tuple(kinds), len(kinds)
        self.learned = [channel for channel, kind in enumerate(kinds) if kind == "learn"]
        self.register_buffer("base", torch.tensor([KINDS.index(kind) for kind in kinds]))
        self.register_buffer("margin", torch.zeros(count, dtype=torch.float64))
        self.register_buffer("unit", torch.ones(count, dtype=torch.float64))
        self.register_buffer("knots", torch.zeros(len(self.learned), _SEGMENTS + 1, dtype=torch.float64))
        zeros = torch.zeros(len(self.learned), _SEGMENTS, dtype=torch.float64)
        self.exponents = torch.nn.Parameter(zeros, requires_grad=bool(self.learned))
        self.register_prior("smoothness", _SmoothPower(), Transform._exponents)

    @classmethod
    def read(cls, sizes: Sizes, options: Options) -> Part | None:
        kinds = read_transform(options["transform"], sizes.channels)
        return cls(kinds) if any(kinds) else None

    def options(self) -> dict[str, Any]:
        return {"transform": list(self.kinds)}

    def summary(self, reader: Reader) -> str:
        kinds = ", ".join(kind or "none" for kind in self.kinds[:8])
        return f"transform: {kinds}; the figures below are of the transformed values"

    def measure(self, records: Sequence[TimeSeries]) -> None:
        if not self.placed:
            self.place(torch.cat([record.values for record in records]))

    def reading_key(self) -> Any:
        return self.kinds, self.exponents.tolist()

    @classmethod
    def check_record(cls, series: TimeSeries, index: int, reader: Reader, observations: ObservationModel) -> None:
        own = reader.value_map
        if own is not None and (place := first_index(own.outside(series.values.to(reader.device)))):
            remedy = own.remedy(place[1], series.values[place].item())
            raise ValueError(f"{describe_value(series, index, *place)}, but {remedy}.")

    @classmethod
    def plainest(cls, task: Task) -> Choices:
        records = task.records
        kinds = read_transform(task.options.get("transform"), records[0].obs_dim, names_of(records, "value"))
        return {"transform": kinds if any(kinds) else ()}

    @classmethod
    def alternatives(cls, chosen: Choices, task: Task) -> list[Choices]:
        """None, the logarithm of what is never negative, a learned map, and the logit of what could be shares."""
        # An impulse adds to the level, and behind a transform it would multiply it.
        kicked = any(record.impulse_dim for record in task.records)
        if not task.is_open("transform") or _IN_ITS_UNITS & set(task.given) or kicked:
            return []
        values = torch.cat([record.values for record in task.records])
        lowest, highest = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
        # No monotone map can spread a value that most rows share.
        tied = (values == lowest).sum(0) > 0.5 * (~values.isnan()).sum(0)
        logs = tuple(
            None if low < 0 or tie else "log" if low > 0 else "learn" for low, tie in zip(lowest, tied, strict=True)
        )
        learned = tuple(kind and "learn" for kind in logs) if len(logs) <= _MOST_SEARCHED else logs
        logits = tuple(
            "logit" if kind == "log" and 0.5 < high < 1 else kind for kind, high in zip(logs, highest, strict=True)
        )
        options = dict.fromkeys([(), *(kinds for kinds in (logs, learned, logits) if any(kinds))])
        return [{"transform": kinds} for kinds in options if kinds != chosen["transform"]]

    @classmethod
    def complexity(cls, chosen: Choices) -> int:
        """A learned map counts twice, and so does the logit, which claims a ceiling."""
        return any(chosen["transform"]) + bool({"learn", "logit"} & set(chosen["transform"]))

    @classmethod
    def describe(cls, chosen: Choices) -> str | None:
        kinds = dict.fromkeys(kind or "none" for kind in chosen["transform"])
        return f"{'/'.join(kinds)} transform".replace("learn", "learned") if any(chosen["transform"]) else None

    def value_map(self) -> Any:
        return self

    def _exponents(self) -> Tensor:
        return self.exponents

    def _apply(self, fn, recurse=True):  # type: ignore[no-untyped-def]
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device), recurse)  # units stay float64

    @property
    def placed(self) -> bool:
        """Whether every learned map has seen data, and so has its base and knots."""
        return not (self.base == KINDS.index("learn")).any()

    @torch.no_grad()
    def place(self, values: Tensor) -> None:
        """Choose the base and the knots of each learned map for ``n x P`` values."""
        for index, channel in enumerate(self.learned):
            y = values[:, channel][~values[:, channel].isnan()].unique()
            if len(y) < 2 or y[0] < 0:
                self.base[channel], self.unit[channel] = 0, y.std() if len(y) > 1 else 1.0
            else:
                # Only values that pile up at 1 show a ceiling there. Any others may be in a small unit.
                capped = y[-1] == 1 and (values[:, channel] == 1).sum() > 1
                self.base[channel] = KINDS.index("logit" if capped else "log")
                if y[0] == 0 or capped:
                    self.margin[channel] = y[y > 0][0].clamp(0.01 * y.mean(), 0.5 * y.mean())
            u = self._base(channel, y)[0] if len(y) > 1 else y.new_tensor([-1.0, 1.0])
            levels = torch.linspace(0, 1, _SEGMENTS + 1).to(u)
            self.knots[index] = 0.7 * u[(levels * (len(u) - 1)).long()] + 0.3 * (u[0] + levels * (u[-1] - u[0]))

    def _base(self, channel: int, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The base ``b``, ``log b'`` and ``b'' / b'``."""
        base, low, high = KINDS[int(self.base[channel])], y + self.margin[channel], 1 - y + self.margin[channel]
        if base == "log":
            return low.log(), -low.log(), -1 / low
        if base == "logit":
            return (low / high).log(), ((low + high) / (low * high)).log(), 1 / high - 1 / low
        return y / self.unit[channel], torch.zeros_like(y) - self.unit[channel].log(), torch.zeros_like(y)

    def derivatives(self, values: Tensor, exponents: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """``h``, ``log h'`` and ``h'' / h'`` at ``... x P`` values, all NaN where those are.

        :param exponents: To use in place of the module's own.
        """
        columns, exponents = [], self.exponents if exponents is None else exponents
        for channel, y in enumerate(values.double().unbind(-1)):
            missing = y.isnan()
            z, log_slope, bend = self._base(channel, y.masked_fill(missing, 0.5))
            if channel in self.learned:
                index = self.learned.index(channel)
                z, own_log_slope, exponent = Spline(self.knots[index], exponents[index])(z)
                log_slope, bend = log_slope + own_log_slope, bend + exponent * log_slope.exp()
            columns.append(torch.stack([z, log_slope, bend]).masked_fill(missing, torch.nan))
        return tuple(torch.stack(columns, -1))  # type: ignore[return-value]

    def forward(self, values: Tensor) -> Tensor:
        return self.derivatives(values)[0]

    def inverse(self, transformed: Tensor) -> Tensor:
        """The values (``... x P``) that have these transforms."""
        columns = []
        for channel, u in enumerate(transformed.double().unbind(-1)):
            if channel in self.learned:
                index = self.learned.index(channel)
                u = Spline(self.knots[index], self.exponents[index]).inverse(u)
            base, margin = KINDS[int(self.base[channel])], self.margin[channel]
            if base == "log":
                columns.append((u.clamp_max(300).exp() - margin).clamp_min(0))
            elif base == "logit":
                columns.append(((1 + 2 * margin) * u.sigmoid() - margin).clamp(0, 1))
            else:
                columns.append(u * self.unit[channel])
        return torch.stack(columns, -1)

    def outside(self, values: Tensor) -> Tensor:
        """Which of ``... x P`` values lie outside their channel's range."""
        bounded_below, bounded_above = self.base == KINDS.index("log"), self.base == KINDS.index("logit")
        return ((bounded_below | bounded_above) & (values <= -self.margin)) | (
            bounded_above & (values >= 1 + self.margin)
        )

    def remedy(self, channel: int, value: float) -> str:
        """What to do about a value that lies :meth:`outside`."""
        allowed = "above 0" if KINDS[int(self.base[channel])] == "log" else "between 0 and 1"
        if self.kinds[channel] == "learn":
            return (
                f"the transform was learned from values {allowed}. Correct it, or fit again with this record included"
            )
        advice = "use transform='learn', which takes any values"
        if value in (0, 1):
            advice += "; for counts, a PoissonLikelihood; or for a value under a detection limit, censored="
        return f"transform={self.kinds[channel]!r} needs values {allowed}. Correct it, or {advice}"
