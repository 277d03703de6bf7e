"""From a form to an untrained model: its units, and the parts that the user did not give."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.priors import NormalPrior
from torch import Tensor

from ..data.noise import mean_variance
from ..data.periods import is_plain_number
from ..data.series import TimeSeries, names_of
from ..drift.gp_drift import GPDrift, squared_exponential
from ..drift.means import AffineMean
from ..drift.strategies import inducing_points
from ..likelihoods.gaussian import is_gaussian
from ..marginals import SmoothingMarginal
from ..models.checks import as_emission, drift_shape
from ..models.gpsde import GPSDE
from ..models.units import NOISE_FLOOR, DataScales, adds_noise, pin_states, set_input_units, set_state_units
from ..numerics.constraints import PriorTarget
from ..numerics.memory import require_memory
from ..parts.base import Sizes
from ..parts.diffusion import Diffusion, as_diffusion, read_diffusion
from ..parts.extensions import count_inputs
from ..parts.form import Form
from ..parts.gains import linear_emission
from ..parts.listing import PARTS
from .components import emission_matrix
from .options import FitArguments

NO_GP = 1e-30  # the output scale of a GP that is switched off
LINEAR_PRIOR_SCALE = 2.0  # per typical gap between observations

_LENGTHSCALE_PRIOR = math.log(2.0), 1.5  # of the logarithm, for standardised inputs
_MOST_SEPARATE_KERNELS = 2


def default_drift(state_dim: int, input_dim: int, num_inducing: int, like: Tensor) -> GPDrift:
    """An affine mean, plus a GP that is switched off. Three states or more share their lengthscales and features."""
    points = 4 * torch.quasirandom.SobolEngine(input_dim).draw(num_inducing).to(like) - 2
    kernel = squared_exponential(points, state_dim, shared=state_dim > _MOST_SEPARATE_KERNELS)
    kernel.outputscale = like.new_tensor(NO_GP)
    kernel.base_kernel.register_prior(
        "lengthscale_prior", NormalPrior(*_LENGTHSCALE_PRIOR), PriorTarget("raw_lengthscale")
    )
    return GPDrift(
        points, state_dim, mean_module=AffineMean(input_dim, state_dim, LINEAR_PRIOR_SCALE), covar_module=kernel
    )


def default_likelihood(obs_dim: int, kind: type = MultitaskGaussianLikelihood) -> MultitaskGaussianLikelihood:
    floor = GreaterThan(NOISE_FLOOR, transform=torch.exp, inv_transform=torch.log)
    likelihood = kind(obs_dim, has_global_noise=False, noise_constraint=floor).double()
    likelihood.task_noises = torch.full((obs_dim,), 0.1, dtype=torch.float64)
    return likelihood


class Builder:
    """Builds float64 models for one set of records. The user's modules are shared among them, and not copied."""

    def __init__(self, records: Sequence[TimeSeries], given: FitArguments) -> None:
        self.records, self.given, self.scales = records, given, DataScales(records)
        self.like, self.channels = self.scales.values, records[0].obs_dim
        for module in (given.drift, given.likelihood, given.emission, given.diffusion):
            if isinstance(module, torch.nn.Module):
                module.to(self.like)
        self.task = given.task(records)
        self._value_units: dict[tuple[str | None, ...], tuple[Tensor, Tensor, Tensor | None]] = {}

    def check(self) -> Builder:
        """Refuse the user's modules if they do not suit each other or the records, before stand-ins are fitted.

        ``GPSDE``'s constructor knows those checks, so this builds one model with them.
        """
        if {"drift", "likelihood", "diffusion", "linear_mean"} & set(self.given.names):
            model = self.build(self.given.form(self.records))
            if self.given.diffusion is not None:
                self.given_diffusion(model)
        horizon, gap = self.given.horizon, self.scales.time_unit
        if self.records[0].axis.kind != "number" and is_plain_number(horizon) and horizon < gap:
            raise ValueError(
                f"horizon={horizon} counts seconds, since the times are dates or timedeltas, and the rows are about "
                f"{gap:.3g} s apart. Give a timedelta, such as datetime.timedelta(days={horizon})."
            )
        return self

    @cached_property
    def in_data_units(self) -> bool:
        return adds_noise(self.given.likelihood, self.scales.values)

    @cached_property
    def extra_inputs(self) -> bool:
        """Whether the drift can read periods and record effects."""
        return self.given.drift is None or drift_shape(self.given.drift)[1] > self.records[0].control_dim

    def _emission(self, form: Form, dim: int) -> Any:
        if self.given.emission is not None:
            return as_emission(self.given.emission, dim)
        if dim == self.channels:
            return None
        return linear_emission(emission_matrix(form, self.channels).to(self.like), learn=True)

    def build(self, form: Form, stand_in: bool = False) -> GPSDE:
        """An untrained model of this form, in standardised units. Its diffusion is learned even if one was given.

        :param stand_in: Use the default drift and Gaussian noise in the place of the user's, so that
            the exact likelihood can find a start for them.
        """
        given, dim, controls = self.given, form.state_dim(self.channels), self.records[0].control_dim
        sizes = Sizes(dim, self.channels, controls, self.extra_inputs)
        options = {
            name: own for kind in PARTS for name, own in kind.options_for(form.choices, self.task, sizes).items()
        }
        inputs = dim + controls + self.extra_inputs * count_inputs(options)
        size = (given.num_inducing or 32) if given.drift is None else inducing_points(given.drift).size(-2)
        require_memory(
            8 * 12 * (dim * (size + dim + inputs)) ** 2,
            f"Fitting {dim} states with {size} inducing points",
            "Lower state_dim or the number of inducing points.",
        )
        drift, likelihood = (None, None) if stand_in else (given.drift, given.likelihood)
        model = GPSDE(
            default_drift(dim, inputs, size, self.like) if drift is None else drift,
            given.marginal if isinstance(given.marginal, SmoothingMarginal) else SmoothingMarginal(self.channels, dim),
            default_likelihood(self.channels) if likelihood is None else likelihood,
            emission=self._emission(form, dim),
            interpolation=given.interpolation or "hold",
            control_dim=controls,
            **options,
        )
        model.form, model.clock_time = form, self.records[0].axis.kind != "number"
        model.value_names, model.control_names, model.impulse_names = (
            names_of(self.records, kind) for kind in ("value", "control", "impulse")
        )
        model.scaling.rate_unit = given.rate_unit(self.records)
        model.scaling.user_drift.fill_(drift is not None)
        model.scaling.user_emission.fill_(given.emission is not None)
        model.scaling.user_likelihood.fill_(likelihood is not None)
        with torch.no_grad():
            self._set_units(model, form)
            self._set_given_values(model, form, stand_in)
        return model

    def _set_units(self, model: GPSDE, form: Form) -> None:
        scaling, extensions, scales = model.scaling, model.extensions, self.scales
        extensions.measure(self.records)
        if form.transform not in self._value_units:
            system = model.system()
            for index, record in enumerate(self.records):
                system.check(record, index)
            heavy_tails = self.given.likelihood is not None and not is_gaussian(self.given.likelihood)
            self._value_units[form.transform] = scales.value_units(extensions.value_map, heavy_tails)
        if self.in_data_units:
            shift, scale, extensions.copies = self._value_units[form.transform]
            scaling.values.set(shift, scale)
        set_input_units(model, scales)
        set_state_units(model, self.given.drift)
        extensions.standardize(scaling)
        if self.given.states_have_an_origin or not self.in_data_units:
            pin_states(model, self.in_data_units)

    def given_diffusion(self, model: GPSDE) -> Diffusion:
        """Return the module of the diffusion that the user gave, in the model's units."""
        if isinstance(self.given.diffusion, torch.nn.Module):
            module = read_diffusion(self.given.diffusion, model.state_dim, model.control_dim, False).to(self.like)
            self.sharing(model, diffusion_module=module).system()  # which checks the shape of what it returns
            return module
        root, unit = as_diffusion(self.given.diffusion, model.state_dim).to(self.like), model.scaling.diffusion_unit
        return Diffusion(root / (unit if root.dim() == 2 else unit[:, 0]), model.state_dim, learn=False)

    @staticmethod
    def sharing(model: GPSDE, **parts: torch.nn.Module) -> GPSDE:
        """A model that shares all its modules with another, except for the given ones."""
        other = copy.copy(model)
        other._modules, other._buffers = {**model._modules, **parts}, dict(model._buffers)
        return other

    def _set_given_values(self, model: GPSDE, form: Form, stand_in: bool) -> None:
        given, dim, scaling = self.given, model.state_dim, model.scaling
        meaningless = form.free not in (0, self.channels) and not {"emission", "drift", "diffusion"} & set(given.names)
        if form.correlated or meaningless:
            # States with no given meaning have no reason to receive independent noise.
            model.diffusion_module = Diffusion(0.3 * torch.eye(dim).to(self.like), dim, learn=True)
        if given.initial_distribution is not None:
            model.initial_distribution = given.initial_distribution
            model.initial_module.requires_grad_(False)
        if not scaling.user_likelihood and (given.noise is not None or self.scales.batch.noise is not None):
            self._fix_noise(model)
        if given.linear_mean is not None and not stand_in:
            _fix_linear_mean(model, given.linear_mean)

    def _fix_noise(self, model: GPSDE) -> None:
        scale, batch = model.scaling.values.scale, self.scales.batch
        if batch.noise is not None:
            known = model.system().reader.known_noise(batch.values, batch.noise)
            variance = mean_variance(known, batch.values).nan_to_num(1.0)
        else:
            variance = torch.as_tensor(self.given.noise, dtype=torch.float64).to(scale)
            if variance.shape not in ((), (1,), scale.shape) or not ((variance > 0) & variance.isfinite()).all():
                raise ValueError(
                    f"noise={variance.tolist()} is not a positive variance, or one for each of the {len(scale)} "
                    "channels. For correlated noise, pass a MultitaskGaussianLikelihood."
                )
            variance = variance / scale.square()
        model.likelihood.raw_task_noises_constraint.lower_bound.zero_()
        model.likelihood.task_noises = variance
        model.likelihood.requires_grad_(False)


def _fix_linear_mean(model: GPSDE, linear_mean: Any) -> None:
    scaling, weights = model.scaling, model.drift.mean_module.weights
    matrix = torch.atleast_2d(torch.as_tensor(linear_mean, dtype=torch.float64)).to(weights)
    rows, columns = model.state_dim, model.state_dim + model.control_dim
    if matrix.shape not in ((rows, columns), (rows, columns + 1)) or not matrix.isfinite().all():
        raise ValueError(
            f"linear_mean has shape {tuple(matrix.shape)} or is not finite. Give a {rows} x {columns} matrix "
            "that multiplies the states and then the controls, with one more column for a constant. To learn some of "
            "its entries, write the law as equations=."
        )
    slope, constant = matrix[:, :columns], matrix[:, columns:].sum(-1)
    shift, scale = (torch.cat([getattr(scaling.states, k), getattr(scaling.controls, k)]) for k in ("shift", "scale"))
    weights.requires_grad_(False)
    weights[:, :columns], weights[:, -1] = slope * scale, slope @ shift + constant
    weights /= scaling.drift_unit[:, None]
