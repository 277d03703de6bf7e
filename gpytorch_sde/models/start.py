"""The start that a hand-built model takes from the first batch that it is trained on.

GPyTorch's defaults suit data of unit size, and under a q(u) that equals the prior, the GP's own variance is the largest
term of the bound. So the first step of training sets the units in which the model computes, and moves what is learned,
and still at its default, to the scales of the data. The user's modules go on working in the user's units.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..data.batch import typical_gap
from ..data.scaling import moments
from ..data.series import TimeSeries, names_of
from ..drift.features import has_plain_forward
from ..drift.inducing import spread
from ..drift.strategies import inducing_points
from ..marginals.base import Marginal
from ..marginals.smoothing import SmoothingMarginal
from ..marginals.system import System
from ..marginals.time_aware import TimeAwareMarginal
from ..numerics.linalg import eye_like
from ..numerics.modules import statistics_held, without_caches
from ..parts.diffusion import DEFAULT_DIFFUSION
from ..parts.variation import DiffusionGP, OwnDiffusion
from .checks import obeys_dynamics
from .scales import amplitude_is_default, follow_inducing_points, noise_is_default, scale_drift, scale_likelihood
from .units import DataScales, adds_noise, pin_states, set_input_units, set_state_units

if TYPE_CHECKING:
    from .gpsde import GPSDE


_ORDINARY = 5.0  # the factor by which a spread may differ from one, and a mean may exceed it, for the defaults to suit
_SHORTEST_GAP = 2e-3
_UNTRAINED = 0.01  # GPyTorch starts the mean of q(u) at noise of a tenth of this
_AMPLITUDE = 10.0  # the GP's prior variance over the mean square of the velocities
_WEIGHT_SPREAD = 0.03  # the standard deviation of q(u) over the prior's
_NOISE_SHARE = 0.05  # of the mean square of the change from one row to the next


class UnitsWarning(UserWarning):
    """A hand-built model meets data in units that it may not be able to learn from."""


def has_units(model: GPSDE) -> bool:
    """Whether a fit or a start has set the model's units. An early release's ``state_dict`` holds no kind of time."""
    return model.clock_time is not None or bool(model.scaling.user_drift) or model.scaling.time_unit != 1


def is_due(model: GPSDE, system: System, records: Sequence[TimeSeries], training: bool) -> bool:
    """Whether the model should be started from these records before it reads them.

    One whose q(u) is not its prior is past its start. One whose GP is switched off is left as the user made
    it. So is the paper's form, if its amplitude was chosen or the data are of an ordinary size.
    """
    basis, marginal = system.drift, model.marginal
    if basis.distribution is None or not all(p.requires_grad for p in model.drift.variational_parameters()):
        return False
    if basis.weights.abs().max() > _UNTRAINED or not torch.allclose(
        basis.weight_root, eye_like(basis.weights), atol=1e-4
    ):
        return False
    if obeys_dynamics(marginal):
        felt = system.learns_gp or amplitude_is_default(model)
        return felt and (training or unusual_size(model, records) is not None)
    return _is_built_in(marginal) and amplitude_is_default(model) and unusual_size(model, records) is not None


def _is_built_in(marginal: Marginal) -> bool:
    return isinstance(marginal, SmoothingMarginal | TimeAwareMarginal)


@torch.no_grad()
def unusual_size(model: GPSDE, records: Sequence[TimeSeries]) -> str | None:
    """A description of what in the records is far from the size that GPyTorch's defaults suit, or None."""
    scales, transform = DataScales(records), model.extensions.value_map
    gap = typical_gap(scales.times, scales.record)
    if gap and not _SHORTEST_GAP < gap < _ORDINARY:
        return f"rows that are {gap:.3g} apart" + ("" if records[0].axis.kind == "number" else " in seconds")
    tables = {"controls": scales.batch.control_path.values} if scales.batch.control_path is not None else {}
    if adds_noise(model.likelihood, scales.values) and (transform is None or transform.placed):
        tables["values"] = scales.values if transform is None else transform(scales.values)
    for name, table in tables.items():
        for mean, deviation in zip(*(part.tolist() for part in moments(table)), strict=True):
            if not 1 / _ORDINARY < deviation < _ORDINARY or abs(mean) > _ORDINARY * max(deviation, 1.0):
                return f"{name} near {mean:.3g} with a spread of {deviation:.3g}"
    return None


def warn_of_units(model: GPSDE, records: Sequence[TimeSeries]) -> None:
    """Tell of data far from unit size, unless the model consists of parts whose scales are all known."""
    known = _is_built_in(model.marginal) and has_plain_forward(model.drift)
    if not known and (found := unusual_size(model, records)) is not None:
        warnings.warn(
            f"The records have {found}, and a {type(model.drift).__name__} with a {type(model.marginal).__name__} may "
            "hold parameters that are made for data of unit size. If the loss does not fall, call initialize(model, "
            "records) before you make the optimiser, or standardise the data.",
            UnitsWarning,
            stacklevel=5,
        )


@torch.no_grad()
def start(model: GPSDE, records: Sequence[TimeSeries]) -> None:
    """Give the model the units and the names of the records, and start its parameters on their scales."""
    scales = DataScales([record._detached() for record in records])
    in_data_units = adds_noise(model.likelihood, scales.values)
    with statistics_held(model):
        _set_units(model, scales, in_data_units)
        _place_inducing_points(model)
        place_diffusion(model)
        changes = _square_changes(model, scales) if in_data_units else None
        if changes is not None and noise_is_default(model.likelihood):
            scale_likelihood(model, _NOISE_SHARE * changes)
        _start_dynamics(model, changes)
    model.clock_time = records[0].axis.kind != "number"
    model.value_names, model.control_names, model.impulse_names = (
        names_of(records, kind) for kind in ("value", "control", "impulse")
    )
    without_caches(model.drift)


def of_all_ranks(records: Sequence[TimeSeries]) -> list[TimeSeries]:
    """The first batches of all processes together, so that each starts the same model."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return list(records)
    batches: list[list[TimeSeries]] = [[]] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(batches, [record._detached().to("cpu") for record in records])
    return [record.to(records[0].values.device) for batch in batches for record in batch]


def _set_units(model: GPSDE, scales: DataScales, in_data_units: bool) -> None:
    """Standardise the model's computations. What the user chose keeps its value in the user's units."""
    scaling, extensions, diffusion = model.scaling, model.extensions, model.diffusion_module
    given_root, given_initial = model.diffusion.double(), model.initial_distribution
    initial_is_default = all(p.requires_grad and not p.any() for p in list(model.initial_module.parameters())[:2])
    for flag in (scaling.user_drift, scaling.user_likelihood):
        flag.fill_(True)
    scaling.user_emission.fill_(type(model.emission) is not torch.nn.Identity)
    extensions.measure(scales.records)
    if in_data_units:
        scaling.values.set(*scales.value_units(extensions.value_map, robust=False)[:2])
    set_input_units(model, scales)
    _start_emission(model)
    set_state_units(model, model.drift)

    if len(diffusion.raw_scale) == 1:  # One number stands for the same size in every state, so they share a unit.
        scaling.states.scale.fill_(float(scaling.states.scale.log().mean().exp()))
    extensions.standardize(scaling)
    pin_states(model, in_data_units)
    if not _diffusion_is_default(model) and not isinstance(diffusion.variation, OwnDiffusion):
        root = given_root / scaling.diffusion_unit
        diffusion.set(root if diffusion.raw_lower is not None else root.diagonal()[: len(diffusion.raw_scale)])
    if not initial_is_default:
        model.initial_distribution = given_initial
    if isinstance(model.marginal, TimeAwareMarginal):
        model.marginal._use_time_unit(scaling.time_unit)


def _start_emission(model: GPSDE) -> None:
    """Let the constructor's own linear emission map the region of the inducing points to that of the values."""
    layer, values = model.emission, model.scaling.values
    if type(layer) is not torch.nn.Linear or layer.bias is None or not layer.weight.requires_grad or layer.bias.any():
        return
    if torch.equal(layer.weight, torch.eye(model.state_dim).repeat(model.obs_dim, 1)[: model.obs_dim].to(layer.weight)):
        points = inducing_points(model.drift).flatten(0, -2)[:, : model.state_dim]
        layer.weight.mul_(values.scale[:, None] / spread(points))
        layer.bias.copy_(values.shift - layer.weight @ points.mean(0))


def _place_inducing_points(model: GPSDE) -> None:
    """Move each coordinate of learned inducing points to the data, if it lies far from them."""
    points, wiring = inducing_points(model.drift), model.system().drift.wiring
    if not points.requires_grad or wiring.shift is None or wiring.scale is None:
        return
    shift, scale = wiring.shift[: points.size(-1)], wiring.scale[: points.size(-1)]
    centre, width = points.flatten(0, -2).mean(0), spread(points)
    far = ((centre - shift).abs() > _ORDINARY * scale) | (width > _ORDINARY * scale) | (scale > _ORDINARY * width)
    with follow_inducing_points(model.drift):
        points.copy_((shift + scale * (points - centre) / width).where(far, points))


@torch.no_grad()
def place_diffusion(model: GPSDE) -> None:
    """Spread a GP of the diffusion over the region of the drift's inducing points."""
    if isinstance(variation := model.diffusion_module.variation, DiffusionGP):
        points = inducing_points(model.drift).flatten(0, -2).double()
        dim, scaling = model.state_dim, model.scaling
        states, controls = points[:, :dim], points[:, dim : dim + model.control_dim]
        variation.place(torch.cat([scaling.states.to_standard(states), scaling.controls.to_standard(controls)], -1))


def _square_changes(model: GPSDE, scales: DataScales) -> Tensor:
    """Each standardised channel's mean square change from one of its values to the next (``P``)."""
    values = model.system().reader.standardize(scales.values)[0]
    squares = []
    for column in values.unbind(-1):
        seen = ~column.isnan()
        squares.append(column[seen].diff()[scales.record[seen].diff() == 0].square().mean())
    changes = torch.stack(squares)
    return changes.where(changes > 0, 1.0)


def _diffusion_is_default(model: GPSDE) -> bool:
    scale = model.diffusion_module.raw_scale
    default = torch.full_like(scale, DEFAULT_DIFFUSION)
    return scale.requires_grad and len(scale) == model.state_dim and torch.allclose(scale.exp(), default)


def _start_dynamics(model: GPSDE, changes: Tensor | None) -> None:
    """Start the states as random walks that could make the data's changes, under a GP that could make them too."""
    if changes is None:
        changes = model.scaling.states.scale.new_full((1,), DEFAULT_DIFFUSION**2)
    if type(model.emission) is not torch.nn.Identity or len(changes) != model.state_dim:
        changes = changes.mean().expand(model.state_dim)
    if _diffusion_is_default(model):
        model.diffusion_module.set(changes.sqrt())
    scale_drift(model, (_AMPLITUDE * changes).sqrt()[None], keep_chosen=True)
    basis = model.system().drift
    basis.store(
        torch.zeros_like(basis.weights), eye_like(basis.weights).expand_as(basis.weight_root) / _WEIGHT_SPREAD**2
    )
