"""How well predictions agree with what was observed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..prediction.arguments import check_level
from ..prediction.result import Prediction


@dataclass(frozen=True)
class Scores:
    """Averages over the observed values, in the user's units. Lower is better, except for ``coverage``.

    :ivar rmse: The root mean squared error of the predictive mean.
    :ivar nll: The negative log predictive density, in nats per value.
    :ivar crps: The continuous ranked probability score, estimated from the prediction's samples.
    :ivar coverage: The share of values inside the central interval.
    :ivar count: The number of observed values.
    :ivar channels: The same for each channel, by name. Read these if the channels differ in their units.
    """

    rmse: float
    nll: float
    crps: float
    coverage: float
    count: int
    channels: dict[str, Scores] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"Scores(rmse={self.rmse:.3g}, nll={self.nll:.3g}, crps={self.crps:.3g}, "
            f"coverage={self.coverage:.3g}, count={self.count})"
        )


def paired(prediction: Prediction | Sequence[Prediction], values: Any) -> list[tuple[Prediction, Tensor]]:
    """One prediction or several, each with its checked ``T x P`` values."""
    if isinstance(prediction, Prediction):
        prediction, values = [prediction], [values]
    if not isinstance(prediction, Sequence) or not all(isinstance(part, Prediction) for part in prediction):
        raise TypeError(
            f"prediction is a {type(prediction).__name__}. Give what forecast or smooth returns, or a list of those."
        )
    if len(values) != len(prediction):
        raise ValueError(
            f"There are {len(prediction)} predictions but {len(values)} tables of values. Give one for each."
        )
    if len(names := {part.value_names for part in prediction}) > 1:
        raise ValueError(f"The predictions have different channels: {sorted(names)}. Score them separately.")
    pairs = [(part, part._read(table).detach()) for part, table in zip(prediction, values, strict=True)]
    if all(table.isnan().all() for _, table in pairs):
        raise ValueError("values holds no observation to compare with. Give at least one that is not NaN.")
    return pairs


def _crps(samples: Tensor, values: Tensor) -> Tensor:
    """``E|X - y| - E|X - X'| / 2``, with the second term over distinct pairs of samples."""
    count, errors = len(samples), samples.double() - values
    weights = (2 * torch.arange(count).to(values) - count + 1) / max(count * (count - 1), 1)
    return errors.abs().mean(0) - errors.movedim(0, -1).sort().values @ weights


def _pointwise(prediction: Prediction, values: Tensor, level: float) -> Tensor:
    """The terms that the four scores average (``4 x T x P``)."""
    lower, upper = prediction.quantile([(1 - level) / 2, (1 + level) / 2])
    log_prob = prediction.log_prob(values).double()
    # A likelihood with one joint density for all channels shares it equally among them.
    nll = (-log_prob * log_prob.size(-1) / values.size(-1)).expand_as(values)
    inside = ((lower <= values) & (values <= upper)).double()
    return torch.stack([(prediction.mean - values).square(), nll, _crps(prediction.samples, values), inside])


def _average(terms: Tensor, channels: dict[str, Scores]) -> Scores:
    squared, nll, crps, coverage = terms.mean(-1).tolist()
    return Scores(squared**0.5, nll, crps, coverage, terms.size(-1), channels)


@torch.no_grad()
def score(prediction: Prediction | Sequence[Prediction], values: Any, level: float = 0.95) -> Scores:
    """Score a prediction against observed values, skipping those that are missing.

    :param prediction: What ``forecast``, ``smooth`` or ``simulate`` returned, or a list of those to pool.
    :param values: A row per time and a column per channel, with NaN where missing; or a list of such tables.
    :param level: The probability of the central interval whose coverage is reported.

    Example:
        >>> score(model.forecast(past, future.times), future.values).rmse
    """
    check_level(level)
    pairs = paired(prediction, values)
    terms = torch.cat([_pointwise(*pair, level) for pair in pairs], 1)
    present = ~torch.cat([table for _, table in pairs]).isnan()
    channels = {name: _average(terms[:, present[:, p], p], {}) for p, name in enumerate(pairs[0][0].value_names)}
    return _average(terms[:, present], channels)
