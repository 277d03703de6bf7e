"""Signs in the one-step errors of what no form of the model has: jumps, averages over intervals, and walls."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..data.reader import describe_value
from ..models.gpsde import GPSDE
from .linear.residuals import Residuals

_FEWEST_ERRORS = 50
_JUMP = 6.0  # standard deviations, which a Gaussian passes once in five hundred million
_RARE = 0.05  # of the rows
_CERTAIN = 4.0  # standard errors
_AVERAGING = 0.25  # the correlation of successive changes in averages of a random walk (Working 1960)
_UNSEEN = 10.0  # expected values, of which to see none has a chance of exp(-10)
_PILE = 0.01  # of the rows. Gaussian predictions put fewer than that beyond a steep slope, which is no wall.


def unmodelled(model: GPSDE, residuals: Residuals, checks: list[Callable[..., str | None]]) -> str | None:
    """Return the message of the first of these checks that any channel fails, or None."""
    for check in checks:
        for channel in range(model.obs_dim):
            rows = (~residuals.scores[:, channel].isnan()).nonzero()[:, 0]
            if len(rows) >= _FEWEST_ERRORS and (message := check(model, residuals, channel, rows)) is not None:
                return message
    return None


def _name(model: GPSDE, channel: int) -> str:
    return repr(model.value_names[channel]) if model.value_names else f"channel {channel}"


def _place(residuals: Residuals, row: Tensor, channel: int) -> str:
    batch = residuals.batch
    index = int(batch.observed[row])
    record = int(batch.rows.record[index])
    return describe_value(batch.series[record], record, index - int(batch.rows.first[record]), channel)


def jumps(model: GPSDE, residuals: Residuals, channel: int, rows: Tensor) -> str | None:
    """Look for rare changes that are huge beside both the prediction and other changes, and that are not taken back."""
    scores, record = residuals.scores[rows, channel], residuals.record[rows]
    changes = (
        residuals.batch.values[residuals.batch.observed[rows], channel].diff().masked_fill(record.diff() != 0, 0.0)
    )
    surprising = scores[1:].abs() > _JUMP * max(float(scores.abs().median()) / 0.6745, 1.0)
    sudden = changes.abs() > (_JUMP * changes.abs().median() / 0.6745).maximum(3 * changes.roll(1).abs())
    followed = torch.nn.functional.pad(record.diff()[1:] == 0, (0, 1))  # Of a record's last value nobody can tell.
    lasting = followed & ((changes + changes.roll(-1)).abs() > changes.abs() / 2)
    found = rows[1:][surprising & sudden & lasting]
    if not 0 < len(found) < _RARE * len(rows):
        return None
    found = found[residuals.scores[found, channel].abs().argsort(descending=True)]
    return (
        f"There {'is 1 jump' if len(found) == 1 else f'are {len(found)} jumps'} in {_name(model, channel)}: "
        f"{'; '.join(_place(residuals, row, channel) for row in found[:3])}. The model's noise has none, so its drift "
        "and its diffusion bend to explain them, and their error bars are too narrow. To learn the law between the "
        "jumps, cut the records there. If you know what caused them, give that as impulses=."
    )


def wall(model: GPSDE, residuals: Residuals, channel: int, rows: Tensor) -> str | None:
    """Count the values that the one-step predictions expect beyond the most extreme one that was seen."""
    if residuals.batch.censored is not None:
        return None
    values = residuals.batch.values[residuals.batch.observed[rows], channel]
    mean, stddev = residuals.mean[rows, channel], residuals.stddev[rows, channel]
    later = torch.nn.functional.pad(residuals.record[rows].diff() == 0, (1, 0))
    for side, word in ((1, "above"), (-1, "below")):
        limit, extreme = (side * values).max(0)
        expected = float(torch.special.ndtr((side * mean - limit) / stddev)[later].sum())
        if expected > max(_UNSEEN, _PILE * len(rows)):
            return (
                f"The values of {_name(model, channel)} pile up at a limit, as at a wall. "
                f"{_place(residuals, rows[extreme], channel)}, and none lies {word} that, where the model expects "
                f"{expected:.0f}. The model has no walls, so its drift and its diffusion bend to imitate one. Do not "
                "trust them or any equilibrium near it, and expect forecasts to pass it. For a quantity that only "
                "nears its limits, try transform='log' or 'logit'. For a sensor's limit, use censored=."
            )
    return None


def averages(model: GPSDE, residuals: Residuals, channel: int, rows: Tensor) -> str | None:
    """Look for errors that are correlated with the one before, as far as averaging explains, and no earlier one."""
    scores, record = residuals.scores[rows, channel].clamp(-4, 4), residuals.record[rows]
    first, second = (
        float((scores[lag:] * scores[:-lag])[record[lag:] == record[:-lag]].mean() / scores.square().mean())
        for lag in (1, 2)
    )
    error = 1 / math.sqrt(len(rows))
    if model.state_dim > model.obs_dim or not _CERTAIN * error < first < _AVERAGING + 2 * error or second > error:
        return None
    return (
        f"The values of {_name(model, channel)} look like averages over each interval: an error has a correlation of "
        f"{first:.2f} with the one before, and none with earlier ones. The model takes values for snapshots, so its "
        "rates and its diffusion come out too low, by up to a half. Use snapshots if you have them, or keep only every "
        "third row, or give the averaging a state of its own with a larger state_dim."
    )
