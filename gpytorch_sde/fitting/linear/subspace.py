"""A first guess at hidden states and linear dynamics, from records resampled on an even grid."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...data.batch import Batch, typical_gap
from ...data.controls import ControlPath
from ...data.steps import Steps
from ...data.tables import observed_rows
from ...data.timeline import Timeline
from ...numerics.linalg import eye_like, ragged_range

_LONG_GAP = 20  # grid steps; the grid skips the rest of a longer gap between rows
_MAX_COMPONENTS = 12


class Grid(NamedTuple):
    """Interpolated values (``n x P``) at times one ``step`` apart, and what drives the step after each.

    :ivar nearest: The last row's values as they were observed, for likelihoods that take whole numbers.
    :ivar controls: The averages of the drift's inputs over the step, and then the impulses per unit of time.
    """

    line: Timeline
    values: Tensor
    nearest: Tensor
    controls: Tensor
    step: float

    def lagged(self, table: Tensor, lags: range) -> Tensor:
        """Columns of shifted copies, with each record's ends repeated."""
        index = torch.arange(len(table), device=table.device)[:, None] + torch.tensor(lags, device=table.device)
        record = self.line.record[:, None]
        return table[index.clamp(self.line.first[record], self.line.last[record])].flatten(1)


def _averages(batch: Batch, times: Tensor, record: Tensor, step: float) -> Tensor:
    """The averages over a step from each time, in which a pulse counts by its area however short it is."""
    steps = Steps.through(
        batch.inputs, torch.zeros_like(batch.span), torch.cat([times, times + step]), record.repeat(2)
    )
    powers = torch.arange(1, len(steps.polynomial) + 1).to(times)[:, None, None]
    integral = torch.cat([(steps.polynomial / powers).sum(0) * steps.width, steps.kicks]).cumsum(-1)
    before, after = integral[:, steps.place].chunk(2, -1)
    return (after - before).mT / step


def resample(batch: Batch) -> Grid:
    """A standardised batch on a grid of the typical gap between observations, or between controls if shorter."""
    step = 1.0
    if batch.control_path is not None:
        samples = batch.control_path.samples
        step = min(max(typical_gap(samples.times, samples.record) or 1.0, 0.25), 1.0)
    rows = batch.rows
    inside = (rows.times >= 0) & (rows.times <= batch.span[rows.record])
    rows = Timeline(rows.times[inside], rows.record[inside])
    place = (rows.times / step - 1e-6).ceil().long()
    counts = (place.roll(-1) - place).clamp(0, _LONG_GAP)
    counts[rows.last] = 1
    row, offset = ragged_range(counts)
    times, record = (place[row] + offset).double() * step, rows.record[row]

    columns = []
    everyone = torch.arange(len(batch), device=times.device)
    for channel in batch.values.double().unbind(-1):
        present = ~channel.isnan()
        lacking = everyone[batch.rows.record[present].bincount(minlength=len(batch)) == 0]
        owner, order = torch.cat([batch.rows.record[present], lacking]).sort(stable=True)
        clock = torch.cat([batch.rows.times[present], 0.0 * batch.span[lacking]])[order]
        values = torch.cat([channel[present], channel.nanmean().nan_to_num().expand(len(lacking))])[order]
        distinct = torch.ones_like(owner, dtype=torch.bool)
        distinct[1:] = (clock.diff() > 0) | (owner.diff() > 0)
        path = ControlPath(Timeline(clock[distinct], owner[distinct]), values[distinct, None], "linear")
        columns.append(path(times, record))
    nearest, controls = batch.values[inside][row].double(), _averages(batch, times, record, step)
    return Grid(Timeline(times, record), torch.cat(columns, -1), nearest, controls, step)


def ridge(inputs: Tensor, targets: Tensor, penalty: float = 1e-6) -> Tensor:
    """Least-squares coefficients (``inputs x targets``), with a penalty per row."""
    gram = inputs.mT @ inputs
    return torch.linalg.solve(gram + penalty * max(len(inputs), 1) * eye_like(gram), inputs.mT @ targets)


def with_constant(*parts: Tensor) -> Tensor:
    return torch.nn.functional.pad(torch.cat(parts, -1), (0, 1), value=1.0)


def _components(table: Tensor, count: int) -> Tensor:
    """The leading principal components, and zeros if there are too few."""
    table = table - table.mean(0)
    vectors = torch.linalg.eigh(table.mT @ table)[1].flip(-1)[:, :count]
    return torch.nn.functional.pad(table @ vectors, (0, count - vectors.size(-1)))


def unexplained_variance(values: Tensor, state_dim: int) -> float:
    """The variance per channel that the leading principal components of standardised values leave."""
    values = values[observed_rows(values)].nan_to_num()
    spectrum = torch.linalg.eigvalsh(values.mT @ values / len(values))
    return float(spectrum[: max(len(spectrum) - state_dim, 0)].sum() / len(spectrum))


def subspace_states(grid: Grid, state_dim: int, horizon: int, generator: torch.Generator) -> Tensor:
    """Unit-variance states (``n x D``): what the recent past tells about the near future, controls aside."""
    values = grid.values - grid.values.median(0).values
    values = (values / values.std(0, correction=0).clamp_min(1e-12)).clamp(-4, 4)
    if values.size(-1) > max(_MAX_COMPONENTS, state_dim):
        values = _components(values, max(_MAX_COMPONENTS, state_dim))
    past = torch.cat([grid.lagged(values, range(1 - horizon, 1)), grid.lagged(grid.controls, range(-horizon, 0))], -1)
    regressors = with_constant(past, grid.lagged(grid.controls, range(horizon)))
    coefficients = ridge(regressors, grid.lagged(values, range(horizon + 1)), 1e-4 + 0.1 / len(past))
    states = _components(past @ coefficients[: past.size(-1)], state_dim)
    # A state that the data give no hint of starts as noise.
    noise = torch.randn(states.shape, generator=generator, dtype=states.dtype, device=states.device)
    states = states + 1e-6 * noise
    return states / states.square().mean(0).sqrt()


def linear_dynamics(grid: Grid, states: Tensor) -> tuple[Tensor, Tensor]:
    """The weights of a stable affine drift on the states, ``grid.controls`` and one, and a diffusion ``A``."""
    dim, step = states.size(-1), grid.step
    pairs = ((grid.line.times.diff() < 1.5 * step) & (grid.line.record.diff() == 0)).nonzero()[:, 0]
    inputs, change = with_constant(states, grid.controls)[pairs], states[pairs + 1] - states[pairs]
    coefficients = ridge(inputs, change, 1e-6 + 0.1 / max(len(pairs), 1))
    residual = change - inputs @ coefficients
    diffusion = (residual.mT @ residual + 0.1 * eye_like(states)) / ((len(pairs) + 1) * step)

    # The matrix logarithm, with modes that grow, vanish or alternate within a step made tame.
    values, vectors = torch.linalg.eig(coefficients[:dim].mT + eye_like(states))
    angle = values.angle().where(values.imag != 0, 0.0).clamp(-1.5, 1.5)
    rates = torch.complex(values.abs().clamp(0.3, 0.9999).log(), angle)
    inverse = torch.linalg.pinv(vectors)
    jacobian = ((vectors * rates) @ inverse).real / step
    gain = ((vectors * (rates / rates.expm1())) @ inverse).real / step
    return torch.cat([jacobian, gain @ coefficients[dim:].mT], -1), diffusion
