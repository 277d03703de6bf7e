"""The equilibria of a drift."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.tables import check_count
from ..models.gpsde import GPSDE
from ..numerics.draws import seeded_generator
from ..prediction.field import Conditions, drift_to_user, drift_unit, standard_arguments
from ..prediction.predictor import predicting
from .arguments import check_model, check_one_setting, inducing_states, state_box
from .functions import function_draws

Field = Callable[[Tensor], Tensor]

# Lengths are fractions of the searched box's sides.
_STARTS, _ITERATIONS = 256, 40
_LONGEST_STEP = 0.1
_SETTLED, _FOUND, _DISTINCT = 1e-8, 1e-4, 1e-3
_NUDGE = 0.08  # how far beside an equilibrium the search in a drawn drift also starts


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """A state at which the posterior mean of the drift is zero. Everything is in the user's units.

    :ivar location: The value of each of the ``D`` states.
    :ivar stddev: The spread of the location over the drawn drifts that have this equilibrium (``D``), or NaN
        if fewer than two do.
    :ivar jacobian: The mean drift's derivative in the states (``D x D``).
    :ivar eigenvalues: Its ``D`` complex eigenvalues, per unit of time, the largest real part first. A state that
        only repeats others has none.
    :ivar lower: The lower end of a 95% interval for the location (``D``), from the same draws. So is ``upper``.
    :ivar time_scale_interval: The ends of such intervals for the :attr:`time_scales` (``2 x D``). The upper end is
        infinite where a mode may not change at all.
    :ivar probability: The share of drawn drifts that have this equilibrium.
    :ivar stable_probability: The share of those in which it is stable, or NaN if there are none.
    """

    location: Tensor
    stddev: Tensor
    jacobian: Tensor
    eigenvalues: Tensor
    probability: float
    stable_probability: float
    lower: Tensor | None = None
    upper: Tensor | None = None
    time_scale_interval: Tensor | None = None

    @property
    def time_scales(self) -> Tensor:
        """The time in which each mode decays or grows by a factor of e, in the order of the eigenvalues."""
        return 1 / self.eigenvalues.real.abs()

    @property
    def stable(self) -> bool:
        """Whether all eigenvalues have a negative real part."""
        return bool((self.eigenvalues.real < 0).all())

    @property
    def kind(self) -> str:
        """``"saddle"``, or a stable or unstable node or focus, as in ``"stable focus"``."""
        if not self.stable and (self.eigenvalues.real < 0).any():
            return "saddle"
        shape = "focus" if self.eigenvalues.imag.any() else "node"
        return f"{'stable' if self.stable else 'unstable'} {shape}"

    def __repr__(self) -> str:
        place = ", ".join(f"{x:.4g} +- {s:.2g}" for x, s in zip(self.location, self.stddev, strict=True))
        values = ", ".join(f"{z if z.imag else z.real:.3g}" for z in self.eigenvalues.tolist())
        return f"FixedPoint({self.kind} at ({place}), eigenvalues ({values}), p={self.probability:.2f})"


def _linearize(field: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """Values (``... x D``) and Jacobians (``... x D x D``) of a field that treats each point on its own."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = field(x)
        rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in value.unbind(-1)]
    return value.detach(), torch.stack(rows, -2)


def _newton(field: Field, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where each start leads, the Jacobian there, and whether that is a zero in the unit box."""
    for _ in range(_ITERATIONS):
        value, jacobian = _linearize(field, x)
        step = torch.linalg.solve_ex(jacobian, -value[..., None])[0][..., 0]
        regular = step.isfinite().all(-1) & jacobian.isfinite().all(-1).all(-1)
        step = step.where(regular[..., None], 0.0)
        length = step.abs().amax(-1)
        x = x + step * (_LONGEST_STEP / length).clamp_max(1)[..., None]
        if length.max() < _SETTLED:
            break
    return x, jacobian, regular & (length < _FOUND) & ((x >= 0) & (x <= 1)).all(-1)


def _distinct_zeros(field: Field, starts: Tensor) -> Tensor:
    x, _, found = _newton(field, starts)
    left, zeros = x[found], []
    while len(left):
        zeros.append(left[0])
        left = left[(left - left[0]).abs().amax(-1) > _DISTINCT]
    return torch.stack(sorted(zeros, key=Tensor.tolist)) if zeros else left


def _counterparts(draws: Field, count: int, zeros: Tensor, jacobians: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each draw and zero of the mean: the draw's matching zero, its Jacobian, and if it exists."""
    nudges = _NUDGE * torch.eye(zeros.size(-1)).to(zeros)
    starts = zeros[:, None] + torch.cat([0 * nudges[:1], nudges, -nudges])
    x, slopes, found = _newton(draws, starts.flatten(0, 1).repeat(count, 1, 1))
    # The sign of the determinant cannot change while an equilibrium moves, only when it meets another.
    alike = (torch.linalg.slogdet(slopes).sign[..., None] == torch.linalg.slogdet(jacobians).sign) & found[..., None]
    distance = (x[:, :, None] - zeros).norm(dim=-1).where(alike, torch.inf)
    distance = distance.where(distance == distance.amin(-1, keepdim=True), torch.inf)
    nearest, index = distance.min(1)
    rows = torch.arange(count, device=x.device)[:, None]
    return x[rows, index], slopes[rows, index], nearest.isfinite()


def _central(draws: Tensor) -> Tensor:
    """Return the ends (``2 x D``) of the central 95% of ``n x D`` draws, or NaN if there are fewer than two."""
    if len(draws) < 2:
        return draws.new_full((2, draws.size(-1)), torch.nan)
    return draws.quantile(draws.new_tensor([0.025, 0.975]), 0)


def fixed_points(
    model: GPSDE,
    controls: Any = None,
    *,
    bounds: Any = None,
    num_samples: int = 200,
    seed: int | None = 0,
    time: Any = None,
    elapsed: Any = None,
    effects: Any = None,
) -> list[FixedPoint]:
    """The isolated equilibria of the posterior mean drift where the data lie, sorted by location.

    They are found by Newton's method from several hundred starts. The search is then repeated around them in
    drifts drawn from the posterior. An equilibrium of a draw counts for the nearest one of the mean whose
    Jacobian has a determinant of the same sign, so a well is never confused with the barrier beside it.

    :param controls: The value at which each control is held.
    :param bounds: The lowest and the highest states to consider (``2 x D``, for ``D`` states). The default is a box
        a little larger than the inducing points' range.
    :param num_samples: The number of drawn drifts.
    :param seed: Fixes those draws.
    :param time: With ``elapsed`` and ``effects``, what else the drift may depend on; see ``GPSDE.predict_drift``.

    Example:
        >>> wells = [point.location for point in fixed_points(model) if point.stable]
    """
    check_model(model)
    check_count(num_samples, "num_samples")
    with predicting(model) as system:
        reader, conditions = system.reader, Conditions(controls, time, elapsed, effects)
        check_one_setting(system, conditions)
        # The search is in standardised states, which have no limits. Zeros and eigenvalues are the same there.
        corners = reader.states_to_standard(state_box(system, bounds))
        # A state that only repeats others takes no part in the search, and then follows from them.
        copies = torch.eye(model.state_dim).to(corners) if reader.state_copies is None else reader.state_copies[:, :-1]
        own = copies.diagonal() != 0
        lower, width, embed = corners[0, own], (corners[1] - corners[0])[own], torch.eye(len(own)).to(corners)[own]

        def to_user(x: Tensor) -> Tensor:
            return reader.states_to_user((lower + width * x) @ embed)

        def on_unit_box(drift: Callable[[Tensor, Tensor], Tensor]) -> Field:
            def field(x: Tensor) -> Tensor:  # The first dimension of x, if it has three, is that of the draws.
                states = to_user(x.nan_to_num().clamp(-3, 4))
                arguments = standard_arguments(system, states, conditions)
                standard, inputs = (part[..., 0].movedim(1, -1) for part in arguments)
                value = drift(standard.contiguous(), inputs).movedim(-1, 1)[..., None]
                value = drift_to_user(system, states, value, arguments)
                return value[..., own] / (
                    drift_unit(system, states)[..., own] * width * reader.scaling.time_unit / reader.scaling.rate_unit
                )

            return field

        mean = on_unit_box(system.drift.mean)
        box = torch.quasirandom.SobolEngine(len(width)).draw(_STARTS).to(lower)
        zeros = _distinct_zeros(mean, torch.cat([box, (inducing_states(system)[:, own] - lower) / width]))
        if not len(zeros):
            return []
        jacobians = _linearize(mean, zeros)[1]
        draws = function_draws(system, num_samples, seeded_generator(seed, reader.device))
        moved, slopes, exists = _counterparts(on_unit_box(draws), num_samples, zeros, jacobians)
        locations, moved = to_user(zeros), to_user(moved.clamp(0, 1))
        units = drift_unit(system, locations)

    points = []
    for k, jacobian in enumerate(jacobians):
        values, have = torch.linalg.eigvals(jacobian), exists[:, k]
        rates = torch.linalg.eigvals(slopes[have, k]).real.sort(descending=True).values
        stable, (lower, upper) = (rates < 0).all(-1), _central(moved[have, k])
        speeds = _central(rates * values.real.sort(descending=True).values.sign())
        points.append(
            FixedPoint(
                location=locations[k],
                stddev=moved[have, k].std(0) if have.sum() > 1 else torch.full_like(locations[k], torch.nan),
                jacobian=units[k, :, None] * (copies[:, own] @ (width[:, None] * jacobian / width) @ embed) / units[k],
                eigenvalues=values[values.real.argsort(descending=True, stable=True)],
                probability=float(have.double().mean()),
                stable_probability=float(stable.double().mean()),
                lower=lower,
                upper=upper,
                time_scale_interval=1 / speeds.clamp_min(0).flip(0),
            )
        )
    return points
