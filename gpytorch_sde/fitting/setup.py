"""Building a model for the data: its units, and the parts that the user did not give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood, StudentTLikelihood
from gpytorch.models import ApproximateGP
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.distributions import MultivariateNormal

from ..data.batch import Batch, collate
from ..data.controls import Interpolation
from ..data.noise import mean_variance
from ..data.series import TimeSeries
from ..drift.basis import inducing_points
from ..drift.gp_drift import GPDrift, squared_exponential
from ..drift.inducing import spread
from ..drift.means import AffineMean
from ..likelihoods.gaussian import is_gaussian
from ..marginals.base import Marginal
from ..models.architecture import PriorTarget
from ..models.arguments import check_record
from ..models.diffusion import Diffusion, as_diffusion
from ..models.gpsde import GPSDE
from ..models.parts import as_emission, drift_shape, linear_emission
from ..numerics.memory import require_memory

NOISE_FLOOR = 1e-8  # of a channel's variance
_LINEAR_PRIOR_SCALE = 2.0  # per typical gap between observations
_LENGTHSCALE_PRIOR = math.log(2.0), 1.5  # of the logarithm, for standardised inputs
_MOST_SEPARATE_KERNELS = 2


@dataclass(frozen=True)
class Given:
    """The parts of a model that the user chose. The rest are None."""

    state_dim: int | None
    drift: ApproximateGP | None
    likelihood: Likelihood | None
    emission: Any
    diffusion: Any
    noise: Any
    initial_distribution: MultivariateNormal | None
    linear_mean: Any
    num_inducing: int | None
    interpolation: Interpolation | None


def moments(table: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and standard deviation, skipping NaN. A constant column is scaled by its size."""
    mean = table.nanmean(0).nan_to_num()
    deviation = (table - mean).square().nanmean(0).nan_to_num().sqrt()
    return mean, deviation.where(deviation > 1e-13 * mean.abs(), mean.abs().where(mean != 0, 1.0))


def in_data_units(likelihood: Likelihood) -> bool:
    """Whether the likelihood adds noise to the emission. One for counts, say, takes a log rate instead."""
    return is_gaussian(likelihood) or isinstance(likelihood, StudentTLikelihood)


def typical_gap(times: Tensor, record: Tensor) -> float:
    """The mean gap between distinct times without the longest tenth, or 0 if there is none."""
    gaps = times.diff()[record.diff() == 0]
    gaps = gaps[gaps > 0].sort().values
    return float(gaps[: len(gaps) - len(gaps) // 10].mean()) if len(gaps) else 0.0


def default_drift(state_dim: int, control_dim: int, num_inducing: int, like: Tensor) -> GPDrift:
    """An affine mean plus a GP. Three states or more share their lengthscales, and so one set of features."""
    size = state_dim + control_dim
    points = 4 * torch.quasirandom.SobolEngine(size).draw(num_inducing).to(like) - 2
    mean, kernel = (
        AffineMean(size, state_dim, _LINEAR_PRIOR_SCALE),
        squared_exponential(points, state_dim, shared=state_dim > _MOST_SEPARATE_KERNELS),
    )
    kernel.outputscale = 1e-6
    kernel.base_kernel.register_prior(
        "lengthscale_prior", NormalPrior(*_LENGTHSCALE_PRIOR), PriorTarget("raw_lengthscale")
    )
    return GPDrift(points, state_dim, mean_module=mean, covar_module=kernel)


def default_likelihood(obs_dim: int) -> MultitaskGaussianLikelihood:
    floor = GreaterThan(NOISE_FLOOR, transform=torch.exp, inv_transform=torch.log)
    return MultitaskGaussianLikelihood(obs_dim, has_global_noise=False, noise_constraint=floor).double()


def _state_dim(given: Given, obs_dim: int, control_dim: int) -> int:
    found = {} if given.state_dim is None else {"state_dim": given.state_dim}
    if given.drift is not None:
        found["the drift"], controls = drift_shape(given.drift)
        if controls != control_dim:
            raise ValueError(
                f"The drift has {found['the drift']} outputs and {controls} further inputs, but the records have "
                f"{control_dim} controls. Its inputs must be the states followed by the controls."
            )
    if isinstance(given.emission, torch.nn.Linear):
        found["the emission"] = given.emission.in_features
    elif given.emission is not None and not callable(given.emission):
        found["the emission"] = torch.atleast_2d(torch.as_tensor(given.emission)).size(-1)
    if len(set(found.values())) > 1:
        raise ValueError(f"The numbers of states disagree: {found}. Make them equal.")
    return int(next(iter(found.values()), obs_dim))


def _set_units(model: GPSDE, given: Given, batch: Batch, identity: bool) -> None:
    scaling, dim = model.scaling, model.state_dim
    scaling.user_drift.fill_(given.drift is not None)
    scaling.user_emission.fill_(given.emission is not None)
    scaling.user_likelihood.fill_(given.likelihood is not None)
    if in_data_units(model.likelihood):
        scaling.values.set(*moments(batch.values))
    gap = typical_gap(batch.rows.times[batch.observed], batch.rows.record[batch.observed])
    scaling.time.set(0.0, gap or float(batch.span.max()) or 1.0)
    if batch.control_path is not None:
        scaling.controls.set(*moments(batch.control_path.values))

    if given.drift is not None:
        points = inducing_points(given.drift).detach().flatten(0, -2)[:, :dim]
        scaling.states.set(points.mean(0), spread(points))
    if identity:
        scaling.states.set(scaling.values.shift, scaling.values.scale)
    elif given.emission is not None and model._observations().linear:
        with torch.no_grad():
            observations = model._observations()
            matrix, offset = observations.matrix, observations.emit(torch.zeros_like(scaling.states.shift))
        gain = matrix.norm(dim=0)
        seen = gain > 0
        scale = 1 / gain.where(seen, 1.0 if given.drift is not None else gain[seen].log().mean().exp())
        shift = -scale * (torch.linalg.pinv(matrix * scale) @ offset)
        scaling.states.set(scaling.states.to_user(shift), scaling.states.scale * scale)


def _fix_noise(model: GPSDE, noise: Any, batch: Batch) -> None:
    scale = model.scaling.values.scale
    if batch.noise is not None:
        variance = mean_variance(batch.noise, batch.values).nan_to_num(1.0)
    else:
        variance = torch.as_tensor(noise, dtype=torch.float64).to(scale)
        if variance.shape not in ((), (1,), scale.shape) or not ((variance > 0) & variance.isfinite()).all():
            raise ValueError(
                f"noise={variance.tolist()} is not a positive variance, or one for each of the {len(scale)} "
                "channels. For correlated noise, pass a MultitaskGaussianLikelihood."
            )
    model.likelihood.raw_task_noises_constraint.lower_bound.zero_()
    model.likelihood.task_noises = variance / scale.square()
    model.likelihood.requires_grad_(False)


def _fix_linear_mean(model: GPSDE, linear_mean: Any) -> None:
    scaling, weights = model.scaling, model.drift.mean_module.weights
    matrix = torch.atleast_2d(torch.as_tensor(linear_mean, dtype=torch.float64)).to(weights)
    rows, columns = weights.shape
    if matrix.shape not in ((rows, columns - 1), (rows, columns)) or not matrix.isfinite().all():
        raise ValueError(
            f"linear_mean has shape {tuple(matrix.shape)} or is not finite. Give a {rows} x {columns - 1} matrix "
            "that multiplies the states and then the controls, with one more column for a constant."
        )
    slope, constant = matrix[:, : columns - 1], matrix[:, columns - 1 :].sum(-1)
    shift, scale = (torch.cat([getattr(scaling.states, k), getattr(scaling.controls, k)]) for k in ("shift", "scale"))
    standard = torch.cat([slope * scale, (slope @ shift + constant)[:, None]], -1) / scaling.drift_unit[:, None]
    weights.requires_grad_(False).copy_(standard)


def _refuse_conflicts(given: Given, batch: Batch) -> None:
    for conflict, remedy in (
        (
            given.noise is not None and given.likelihood is not None,
            "noise= and likelihood=. Set the noise in the likelihood",
        ),
        (given.noise is not None and batch.noise is not None, "noise= and records with known noise. Leave one out"),
        (
            given.drift is not None and given.linear_mean is not None,
            "drift= and linear_mean=. Give the drift a mean_module",
        ),
        (given.drift is not None and given.num_inducing is not None, "drift= and num_inducing=. The drift has its own"),
    ):
        if conflict:
            raise ValueError(f"fit_gpsde was given both {remedy}.")


def build_model(records: Sequence[TimeSeries], given: Given, make_marginal: Any) -> GPSDE:
    """An untrained float64 model in standardised units.

    :param make_marginal: Maps the numbers of channels and of states to the marginal.
    """
    batch = collate(records)
    _refuse_conflicts(given, batch)
    obs_dim, control_dim, like = records[0].obs_dim, records[0].control_dim, batch.values
    for module in (given.drift, given.likelihood, given.emission):
        if isinstance(module, torch.nn.Module):
            module.to(like)
    dim = _state_dim(given, obs_dim, control_dim)
    size = (given.num_inducing or 32) if given.drift is None else inducing_points(given.drift).size(-2)
    require_memory(
        8 * 12 * (dim * (size + 2 * dim + control_dim)) ** 2,
        f"Fitting {dim} states with {size} inducing points",
        "Lower state_dim or the number of inducing points.",
    )
    identity = given.emission is None and dim == obs_dim
    emission: torch.nn.Module | None
    if given.emission is None:
        emission = None if identity else linear_emission(torch.eye(dim).repeat(obs_dim, 1)[:obs_dim].to(like), True)
    else:
        emission = as_emission(given.emission, dim)
    marginal: Marginal = make_marginal(obs_dim, dim)
    model = GPSDE(
        default_drift(dim, control_dim, size, like) if given.drift is None else given.drift,
        marginal,
        default_likelihood(obs_dim) if given.likelihood is None else given.likelihood,
        emission=emission,
        interpolation=given.interpolation or "hold",
    )
    model.value_names = next((record.value_names for record in records if record.value_names), None)
    model.control_names = next((record.control_names for record in records if record.control_names), None)
    model.clock_time = records[0].axis.kind != "number"
    check_record(model, records[0])
    _set_units(model, given, batch, identity)

    if given.diffusion is not None:
        root, unit = as_diffusion(given.diffusion, dim).to(like), model.scaling.diffusion_unit
        model.diffusion_module = Diffusion(root / (unit if root.dim() == 2 else unit[:, 0]), dim, learn=False)
    elif not identity and given.emission is None and given.drift is None:
        # States with no given meaning have no reason to receive independent noise.
        model.diffusion_module = Diffusion(0.3 * torch.eye(dim).to(like), dim, learn=True)
    if given.initial_distribution is not None:
        model.initial_distribution = given.initial_distribution
        model.initial_module.requires_grad_(False)
    if given.likelihood is None:
        model.likelihood.task_noises = like.new_full((obs_dim,), 0.1)
        if given.noise is not None or batch.noise is not None:
            _fix_noise(model, given.noise, batch)
    if given.linear_mean is not None:
        _fix_linear_mean(model, given.linear_mean)
    return model
