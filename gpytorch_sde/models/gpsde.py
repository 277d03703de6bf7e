"""The GP-SDE model."""

from __future__ import annotations

import copy
import os
from functools import partial
from typing import Any

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ApproximateGP
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from ..data.batch import Batch
from ..data.controls import Interpolation, check_interpolation
from ..data.reader import Reader
from ..data.scaling import Affine, Scaling
from ..drift.basis import DriftBasis, Wiring
from ..drift.strategies import inducing_points
from ..equations.adapters import known_start
from ..equations.equations import Equations
from ..io import checkpoint, migrations, storage
from ..io.summary import summarize
from ..likelihoods.observations import ObservationModel
from ..marginals.base import Marginal, StatePosterior
from ..marginals.local_diffusion import Variation
from ..marginals.system import EFFECT_DIFFUSION, System
from ..numerics.modules import leave_inference_mode, restored_on_failure, statistics_held, without_caches
from ..parts.base import Sizes
from ..parts.diffusion import as_diffusion, read_diffusion
from ..parts.extensions import Extensions, count_inputs
from ..parts.form import Candidates, Form
from ..parts.gains import linear_emission
from ..parts.initial import InitialState
from ..parts.posterior import Posterior, Sensitivity
from ..parts.variation import DiffusionGP
from ..prediction.predictor import Predictor
from . import start, steps
from .checks import as_emission, check_likelihood, check_marginal, check_marginal_takes, drift_shape, emission_size
from .estimates import Estimates, estimates_of


class LatentPaths(Distribution):
    """What ``model(batch)`` returns: the posterior over the batch's paths, for the objective to score."""

    def __init__(self, batch: Batch, system: System, posterior: StatePosterior) -> None:
        super().__init__(torch.Size([len(batch)]), validate_args=False)
        self.batch, self.system, self.posterior = batch, system, posterior

    def __repr__(self) -> str:
        return f"LatentPaths({len(self.batch)} records)"


class GPSDE(Predictor):
    r"""A stochastic differential equation whose drift is a Gaussian process.

    .. math:: dx = f(x, c)\,dt + G\,dW, \qquad y_n \sim p\big(y \mid g(x_{t_n})\big)

    Here :math:`x` holds ``D`` states, :math:`c` holds ``U`` known controls, :math:`f` is the drift, :math:`G` the
    diffusion and :math:`W` a Wiener process. At each time :math:`t_n` the ``P`` channels :math:`y_n` are observed
    through the emission :math:`g` and the likelihood :math:`p`.

    The model owns all its parts, so one ``state_dict`` holds everything that it has learned. The parts
    are moved to the device of the drift and to the wider of its type and the marginal's.

    :param drift: A :class:`~gpytorch_sde.GPDrift`, or any ``ApproximateGP`` with one output per state. Its inputs are
        the states, the controls, a sine and a cosine for each of ``periods``, the elapsed time and the record effects,
        in that order. If they end with the controls, periods and record effects shift the output instead.
    :param marginal: The posterior over states.
    :param likelihood: A GPyTorch likelihood.
    :param diffusion: ``G``, as a scalar, ``D`` values or a ``D x D`` matrix. By default, or as
        ``"constant"``, a diagonal is learned. ``"full"`` also learns the correlation of the shocks, and ``"gp"`` how
        each state's noise depends on the states and controls. A module of ``(states, controls)`` gives ``G`` itself, as
        ``... x D`` or ``... x D x D``.
    :param learn_diffusion: Treat a given ``diffusion`` as a start instead of keeping it fixed.
    :param emission: ``g``, as a fixed ``P x D`` matrix, or a module or function from ``n x D`` to ``n x P``.
        The default is the identity if there are as many channels as states, and else a learned linear map.
    :param initial_distribution: A fixed ``MultivariateNormal`` for the state at each record's start. By default
        it is learned.
    :param interpolation: How controls run between their samples: ``"hold"``, ``"linear"`` or ``"cubic"``.
    :param transform: ``"log"``, ``"logit"`` or ``"learn"``, or a list with one of those or None for each channel.
        The parts above then describe the transformed values, and predictions come back in the user's units.
    :param impulse_gain: How far one unit of each of ``J`` kinds of impulse moves each state (``D x J``). Entries that
        are NaN are learned, and ``"learn"`` stands for one kind that may move any state.
    :param feedthrough: What each control adds to each channel at once (``P x U``, NaN where learned), or True.
    :param delay: The time that the controls take to act, or one for each.
    :param periods: The lengths of known cycles: numbers, or for dates timedeltas or text such as ``"year"``.
    :param harmonics: How many multiples of each period's frequency shape it. Those above the first shift the output.
    :param elapsed_time: Whether the drift reads the time since a record's start.
    :param record_effects: The number of unknown standard normal constants that each record has.
    :param control_dim: ``U``, if the drift's inputs end with the controls although there are periods or effects.

    :param further_parts: The arguments of any further parts.
    :ivar history: One dictionary per iteration of ``fit_gpsde``.
    :ivar stop_reason: Why ``fit_gpsde`` stopped, or None.
    :ivar form: The structure that ``fit_gpsde`` chose, or None.
    :ivar candidates: The models that it tried, their scores, and why one was kept.

    Example:
        >>> model = GPSDE(GPDrift(inducing_points), TimeAwareMarginal(3, 3), likelihood, diffusion=0.2)
    """

    response: Tensor
    _has_trained = False

    @torch.inference_mode(False)
    def __init__(
        self,
        drift: ApproximateGP,
        marginal: Marginal,
        likelihood: Likelihood,
        diffusion: Any = None,
        *,
        learn_diffusion: bool = False,
        emission: Any = None,
        initial_distribution: MultivariateNormal | None = None,
        interpolation: Interpolation = "hold",
        transform: Any = None,
        impulse_gain: Any = None,
        feedthrough: Any = False,
        delay: Any = None,
        periods: Any = None,
        harmonics: int = 1,
        elapsed_time: bool = False,
        record_effects: int = 0,
        control_dim: int | None = None,
        **further_parts: Any,
    ) -> None:
        super().__init__()
        check_interpolation(interpolation)
        options = {
            "transform": transform,
            "impulse_gain": impulse_gain,
            "feedthrough": feedthrough,
            "delay": delay,
            "periods": periods,
            "harmonics": harmonics,
            "elapsed_time": elapsed_time,
            "record_effects": record_effects,
            **further_parts,
        }
        for part in (drift, marginal, likelihood, emission, diffusion):
            if isinstance(part, torch.nn.Module):
                leave_inference_mode(part)
        dim, further = drift_shape(drift)
        check_marginal(marginal, likelihood, dim)
        extra = count_inputs(options)
        if control_dim is None:
            control_dim = further - extra if further >= extra else further
        if further not in (control_dim, control_dim + extra):
            also = f", and then either nothing or {extra} inputs for periods, elapsed time and effects" if extra else ""
            raise ValueError(
                f"The drift has {dim} outputs and {further} further inputs, but there are {control_dim} controls. Its "
                f"inputs must be the states followed by the controls{also}."
            )
        self.state_dim, self.control_dim = dim, control_dim
        marginal.attach(control_dim)
        points = inducing_points(drift)
        dtype = torch.promote_types(points.dtype, next(marginal.parameters(), points).dtype)
        channels = marginal.obs_dim or getattr(likelihood, "num_tasks", dim)
        if emission is None:
            matrix = torch.eye(dim).repeat(channels, 1)[:channels]
            emission = torch.nn.Identity() if channels == dim else linear_emission(matrix, learn=True)

        self.drift, self.marginal, self.likelihood = drift, marginal, likelihood
        self.emission, self.interpolation = as_emission(emission, dim), interpolation
        self.diffusion_module = read_diffusion(diffusion, dim, control_dim, learn_diffusion)
        # A root of the covariance that the states' uncertainty adds to the drift's weights.
        self.register_buffer("response", torch.zeros(0, 0, 0))
        self.posterior = Posterior()
        self.to(points.device, dtype)
        probe = points.new_zeros(dim + 2, dim, dtype=dtype)
        self.obs_dim = emission_size(self.emission, probe)
        if marginal.obs_dim not in (None, self.obs_dim):
            raise ValueError(f"The marginal reads {marginal.obs_dim} channels, but the emission gives {self.obs_dim}.")
        check_likelihood(likelihood, probe.new_ones(self.obs_dim + 1, self.obs_dim))
        self.scaling = Scaling(self.obs_dim, dim, control_dim).to(points.device)
        sizes = Sizes(dim, self.obs_dim, control_dim, extra_inputs=further == control_dim + extra)
        self.extensions = Extensions(sizes, options).to(points.device, dtype)
        check_marginal_takes(marginal, self.extensions)
        self.initial_module = InitialState(dim, initial_distribution is None, self.extensions.constants)
        self.initial_module.to(points.device, dtype)
        if initial_distribution is not None:
            self.initial_distribution = initial_distribution
        self.value_names: tuple[str, ...] | None = None
        self.control_names: tuple[str, ...] | None = None
        self.impulse_names: tuple[str, ...] | None = None
        self.clock_time: bool | None = None  # whether the training times were datetimes or timedeltas
        self.history: list[dict[str, Any]] = []
        self.stop_reason: str | None = None
        self.fitted_to: str | None = None  # a digest of the records and the parameters at which a fit converged
        self.form: Form | None = None
        self.candidates = Candidates()
        start.place_diffusion(self)
        self.register_load_state_dict_post_hook(checkpoint.finish_loading)

    def system(self) -> System:
        """The model's parts at their present parameters, as a marginal, the objective and all predictions read them."""
        scaling, extensions, effects = self.scaling, self.extensions, self.extensions.constants
        copies = None if extensions.copies is None else extensions.copies.double()
        law = self.equations
        reader = Reader(
            scaling=scaling,
            layout=extensions,
            value_map=extensions.value_map,
            interpolation=self.interpolation,
            value_names=self.value_names,
            control_names=self.control_names,
            impulse_names=self.impulse_names,
            clock_time=self.clock_time,
            states_are_values=type(self.emission) is torch.nn.Identity,
            copies=copies,
            dtype=self.response.dtype,
            own_state_names=None if law is None else law.state_names,
        )
        drift = DriftBasis(self.drift, self._wiring())
        sensitivity = Sensitivity(self, self.posterior)
        drift.sensitivity = partial(sensitivity, "drift.")
        if self.equations is not None:
            drift.along = partial(sensitivity.along, "drift.mean_module")
        variation, gain = self._variation(drift), extensions.matrix("jump")
        diffusion = self.diffusion_module() if variation is None else variation.typical
        gain = diffusion.new_zeros(self.state_dim, 0) if gain is None else gain
        if effects:
            diffusion = torch.block_diag(diffusion, EFFECT_DIFFUSION * torch.eye(effects).to(diffusion))
            gain = torch.cat([gain, gain.new_zeros(effects, gain.size(1))])
        offsets, levels = extensions.matrix("output"), extensions.matrix("level")
        initial_mean, initial_root = self.initial_module.joint()
        return System(
            reader=reader,
            drift=drift,
            diffusion=diffusion,
            impulse_gain=gain,
            initial_mean=initial_mean,
            initial_root=initial_root,
            observations=ObservationModel(
                self.emission, self.likelihood, scaling, reader.dtype, offsets, levels, copies
            ),
            response=self.response,
            effect_error=max(map(float, extensions.constant_errors), default=0.0),
            variation=variation,
            sensitivity=sensitivity,
            known_start=partial(known_start, law) if law is not None and law.texts["initial"] else None,
        )

    def _variation(self, drift: DriftBasis) -> Variation | None:
        """How the diffusion varies. A user's module counts as typical where the drift's inducing points centre."""
        module = self.diffusion_module
        if module.variation is None:
            return None
        at = partial(module.variation.at, constant=module, scaling=self.scaling)
        if isinstance(module.variation, DiffusionGP):
            return Variation(at, module())
        states, _, inputs = drift.region()
        return Variation(at, at(torch.cat([states[: self.state_dim], inputs[: self.control_dim]])[:, None])()[..., 0])

    def _wiring(self) -> Wiring:
        """How the drift's module connects to the standardised system."""
        scaling, effects = self.scaling, self.extensions.constants
        inputs = self.control_dim + len(self.extensions.input_names)
        if not scaling.user_drift:
            return Wiring(effects, inputs, None, None, torch.ones_like(scaling.states.scale))
        units = [scaling.states, scaling.controls, *(part.input_units() for part in self.extensions), Affine(effects)]
        shift = torch.cat([own.shift.to(scaling.states.shift) for own in units])
        scale = torch.cat([own.scale.to(scaling.states.scale) for own in units])
        return Wiring(effects, inputs, shift, scale, scaling.drift_unit)

    def forward(self, batch: Batch) -> LatentPaths:
        """Infer the states of a batch from :func:`~gpytorch_sde.collate`, for the objective.

        The first batch that a hand-built model is trained on gives it its units and its start.
        """
        wanted = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(wanted):
            training = self.training and wanted
            model = self if start.has_units(self) else self._started(batch, training)
            if training and start.has_units(self):
                steps.watch(self)
            system = model.system()
            batch = system.read(batch)
            return LatentPaths(batch, system, model.marginal(batch, system))

    def _started(self, batch: Batch, training: bool) -> GPSDE:
        """The model after any start that is due. Outside training that is a copy, so that scoring changes nothing."""
        if self._has_trained or (torch.is_grad_enabled() and not training):
            return self
        with torch.no_grad(), statistics_held(self):
            system = self.system()
        records, model = system.checked(batch), self
        if training:
            records = start.of_all_ranks(records)
            start.warn_of_units(self, records)
        if start.is_due(self, system, records, self.training):
            model = self if training else copy.deepcopy(self)
            with restored_on_failure([model]):
                start.start(model, records)
        self._has_trained = training
        return model

    @property
    def equations(self) -> Equations | None:
        """The equations in the drift, at their fitted values, or None."""
        mean = getattr(self.drift, "mean_module", None)
        return mean if isinstance(mean, Equations) else None

    @property
    def diffusion(self) -> Tensor:
        """``G`` in the user's units, as the lower triangular ``D x D`` root of ``G G'``.

        If it varies, this is its value at a typical state. With a transform it is that of the transformed states.
        :meth:`predict_diffusion` gives the states' own at any state.
        """
        module, dim = self.diffusion_module, self.state_dim
        covariance = module() if module.variation is None else self.system().diffusion[:dim, :dim]
        root, copies = torch.linalg.cholesky(covariance), self.extensions.copies
        if copies is not None and type(self.emission) is torch.nn.Identity:
            root = copies[:, :-1].double() @ root
        return (self.scaling.diffusion_unit * root).detach().to(self.response)

    @diffusion.setter
    def diffusion(self, value: Any) -> None:
        root, unit = as_diffusion(value, self.state_dim).to(self.response.device), self.scaling.diffusion_unit
        self.diffusion_module.set(root / (unit if root.dim() == 2 else unit[:, 0]))

    @property
    def noise(self) -> Tensor:
        """The variance of each channel's Gaussian observation noise (``P``), in the user's units or the transform's."""
        observations = ObservationModel(self.emission, self.likelihood, self.scaling, self.response.dtype)
        if not observations.gaussian:
            raise AttributeError(f"A {type(self.likelihood).__name__} has no Gaussian noise. Read model.likelihood.")
        known = None
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):  # It may hold a variance for each row.
            stated = self.likelihood.noise_covar.noise.reshape(-1)
            known = (stated if len(stated) == self.obs_dim else stated.mean()) / self.scaling.values.scale[
                None
            ].square()
        noise = observations.noise(known, 1)[0].detach()
        return ((noise if noise.dim() == 1 else noise.diagonal()) * self.scaling.values.scale.square()).to(
            self.response
        )

    @property
    def delay(self) -> Tensor:
        """Each control's dead time (``U``), in the user's unit of time, which for dates is the second."""
        delay = self.extensions.lags
        return torch.zeros_like(self.scaling.controls.scale) if delay is None else delay.clone()

    @property
    def feedthrough(self) -> Tensor:
        """What one unit of each control adds to each channel at once (``P x U``), in the user's units."""
        part: Any = self.extensions.feedthrough
        if part is None:
            return self.response.new_zeros(self.obs_dim, self.control_dim)
        return part.in_user_units(self.scaling).to(self.response)

    @property
    def impulse_gain(self) -> Tensor:
        """How far one unit of each of the ``J`` kinds of impulse moves each state (``D x J``), in the user's units."""
        part: Any = self.extensions.impulses
        if part is None:
            return self.response.new_zeros(self.state_dim, 0)
        return part.in_user_units(self.scaling).to(self.response)

    @property
    def initial_distribution(self) -> MultivariateNormal:
        """The distribution of the state at a record's start, in the user's units or the transform's."""
        states, (mean, root), dim = self.scaling.states, self.initial_module.joint(), self.state_dim
        root = states.scale[:, None] * root[:dim, :dim]
        return MultivariateNormal(
            states.to_user(mean[:dim]).detach().to(self.response), scale_tril=root.detach().to(self.response)
        )

    @initial_distribution.setter
    def initial_distribution(self, value: MultivariateNormal) -> None:
        if not isinstance(value, MultivariateNormal) or value.mean.shape != (self.state_dim,):
            raise ValueError(
                f"initial_distribution={value!r} is not a Gaussian over {self.state_dim} states. Give "
                "torch.distributions.MultivariateNormal(mean, covariance)."
            )
        states = self.scaling.states
        covariance = value.covariance_matrix.to(states.scale) / states.scale.outer(states.scale)
        self.initial_module.set(states.to_standard(value.mean.to(states.scale)), covariance)
        if self.initial_module.loading is not None:
            self.initial_module.loading.data.zero_()

    def estimates(self, level: float = 0.95) -> Estimates:
        """Each learned parameter by name and in the user's units, with its standard error and interval.

        ``fit_gpsde`` and ``calibrate`` find the errors. Built-in parameters go by the name of the model's attribute.

        :param level: The probability inside each interval.

        Example:
            >>> model.estimates()["diffusion"].upper
        """
        return estimates_of(self, level)

    def _forget_posterior(self) -> None:
        """Drop the error bars that a fit or ``calibrate`` found, as is due once the parameters have moved on."""
        self.response = self.response.new_zeros(0, 0, 0)
        self.posterior.clear()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file. If that fails, a file that was there stays as it was."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, into: GPSDE | None = None) -> GPSDE:
        """Read a model that :meth:`save` wrote, in evaluation mode. No code in the file is run.

        :param into: For a model with modules of your own, a ``GPSDE`` that holds such modules. It is filled in
            place and returned, or left as it was if that fails. Its built-in parts need not match the file's.
        """
        return storage.load(cls, path, into)

    def __repr__(self) -> str:
        return summarize(self)

    def _apply(self, fn, recurse=True):  # type: ignore[no-untyped-def]
        without_caches(self)  # they would keep their old type and device
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    def get_extra_state(self) -> Tensor:
        """The part of the ``state_dict`` that holds the names, the kind of time, the interpolation and the jitter."""
        return checkpoint.pack(self)

    def set_extra_state(self, state: Tensor) -> None:
        """Take back what :meth:`get_extra_state` returned."""
        checkpoint.unpack(self, state)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for owner, name, key in ((self, "response", "response"), (self.extensions, "copies", "extensions.copies")):
            if (saved := state_dict.get(prefix + key)) is not None:
                setattr(owner, name, self.response.new_empty(saved.shape))
        self.posterior.shaped_like(state_dict, prefix + "posterior.", self.response)
        if prefix + checkpoint.KEY not in state_dict:  # as in the first two releases
            migrations.upgrade_state(state_dict, prefix, self.extensions)
            state_dict[prefix + checkpoint.KEY] = self.get_extra_state()
            self._lacks_jitter = prefix + "scaling.user_drift" in state_dict
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
