"""The generative model, as everything that reads it sees it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.batch import Batch
from ..data.reader import Reader, describe_value, label
from ..data.series import TimeSeries
from ..data.tables import first_index
from ..drift.basis import DriftBasis
from ..drift.features import SquaredExponentialFeatures
from ..likelihoods.observations import ObservationModel
from ..numerics.linalg import inverse_root
from ..numerics.stacks import from_batch
from ..parts.posterior import Posterior, Sensitivity
from .local_diffusion import Anchors, LocalDiffusion, Variation

EFFECT_DIFFUSION = 1e-9  # Record effects are constant, but the variational smoother inverts the diffusion.
_KNOWN = 1e-3  # the standard deviation of a start that is known
_NO_GP, _UNFELT_GP = 1e-14, 1e-4  # the GP's variance over the diffusion's, in one standardised unit of time


@dataclass(frozen=True)
class System:
    """A model's parts at their present parameters, in standardised units and float64.

    Inference, the objective, filters and forecasts read a model through this alone, so none of GPyTorch's caches
    can be stale. Its ``S = D + K`` states are the model's ``D`` followed by ``K`` record effects.

    .. math::

        dx = f(x, v(t))\\,dt + G\\,dW, \\qquad x(t_k^+) = x(t_k) + B a_k, \\qquad
        y_n \\sim p(y \\mid g(x) + F w(t_n))

    Here ``f`` is the drift, ``G`` the diffusion, ``W`` a Wiener process, ``g`` the emission and ``p`` the likelihood of
    the values ``y``. Impulses of ``J`` kinds come at the times ``t_k``.

    :ivar reader: Checks and standardises records, and gives their inputs ``v``, ``w`` and impulses ``a``.
    :ivar drift: ``f``.
    :ivar diffusion: ``A = G G'`` (``S x S``). If it varies, this is its value at a typical state.
    :ivar impulse_gain: ``B`` (``S x J``).
    :ivar initial_mean: The mean of the state at a record's start (``S``).
    :ivar initial_root: The lower Cholesky factor of its covariance.
    :ivar observations: ``p``, ``g`` and ``F``.
    :ivar response: A root of the covariance that the states' uncertainty adds to the drift's weights.
    :ivar sensitivity: Carries the posterior of the other parameters over to whatever depends on them.
    :ivar effect_error: The standard error of the record effects' mean over the population.
    :ivar variation: How the diffusion depends on the states and the controls, or None.
    :ivar known_start: From the records' first controls to their first states, NaN where unknown, in the user's units.
    :ivar data_weight: A factor on the likelihood, below one only while inference is warming up.
    """

    reader: Reader
    drift: DriftBasis
    diffusion: Tensor
    impulse_gain: Tensor
    initial_mean: Tensor
    initial_root: Tensor
    observations: ObservationModel
    response: Tensor
    effect_error: float = 0.0
    data_weight: float = 1.0
    sensitivity: Sensitivity = field(default_factory=lambda: Sensitivity(torch.nn.Module(), Posterior()))
    variation: Variation | None = None
    known_start: Callable[[Tensor], Tensor] | None = None

    @property
    def size(self) -> int:
        """``S``."""
        return len(self.diffusion)

    @cached_property
    def whiten(self) -> Tensor:
        """The inverse of the diffusion's Cholesky factor, without a gradient."""
        return inverse_root(self.diffusion.detach())

    @cached_property
    def precision(self) -> Tensor:
        """The inverse of the diffusion, without a gradient."""
        return self.whiten.mT @ self.whiten

    def with_effects(self, covariance: Tensor) -> Tensor:
        """Complete a stack of the variation's ``D x D`` matrices with the record effects and any inflation."""
        assert self.variation is not None
        effects = self.size - len(covariance)
        change = covariance - self.variation.typical[..., None]
        return torch.nn.functional.pad(change, (0, 0, 0, effects, 0, effects)) + self.diffusion[..., None]

    def diffusion_at(self, states: Tensor, inputs: Tensor) -> Tensor:
        """``A`` (``S x S x ...``) at ``S x ...`` states, and inputs that broadcast to them."""
        shape = self.size, self.size, *states.shape[1:]
        if self.variation is None:
            return self.diffusion.view(*shape[:2], *[1] * (states.dim() - 1)).expand(shape)
        controls = inputs[: self.reader.layout.control_dim].expand(-1, *states.shape[1:])
        points = torch.cat([states[: self.reader.state_dim], controls]).flatten(1)
        return self.with_effects(self.variation.at(points)()).view(shape)

    @cached_property
    def _locals(self) -> dict[int, tuple[Anchors | None, LocalDiffusion]]:
        return {}

    def local(self, anchors: Anchors | None) -> LocalDiffusion:
        """The diffusion on the intervals that have these anchors."""
        if id(anchors) not in self._locals:
            with torch.enable_grad():  # The result is kept, and a later caller may need its gradient.
                covariance = self.diffusion
                if anchors is not None and self.variation is not None:
                    covariance = self.with_effects(anchors.average(self.variation.at(anchors.points.flatten(1))()))
            self._locals[id(anchors)] = anchors, LocalDiffusion(covariance)
        return self._locals[id(anchors)][1]

    @property
    def linear(self) -> bool:
        """Whether the SDE has Gaussian transitions in closed form: its drift is affine and its diffusion constant."""
        return self.affine and self.variation is None

    @cached_property
    def affine(self) -> bool:
        """Whether the drift is affine by construction: an ``AffineMean`` under a GP of no amplitude."""
        drift = self.drift
        if drift.affine is None:
            return False
        if not isinstance(drift.features, SquaredExponentialFeatures):
            return drift.features.size == 0
        return bool(self._gp_sizes().sum() < _NO_GP)

    def _gp_sizes(self) -> Tensor:
        """A bound on each latent GP's square, over the diffusion's variance in one standardised unit of time."""
        drift = self.drift
        size = 1 + drift.weights.square().sum(-1) + drift.weight_root.square().mean((1, 2)) * drift.features.size
        return size * (drift.mix @ self.precision * drift.mix).sum(-1)

    @property
    def learns_gp(self) -> bool:
        """Whether the drift has a GP that is being learned, and whose prior variance is large enough to move a path."""
        if not any(parameter.requires_grad for parameter in self.drift.drift.variational_parameters()):
            return False
        mix = self.drift.mix
        variance = self.drift.features(self.drift.features.inducing.flatten(0, -2)[:1].mT).variance[:, 0]
        return bool((variance * (mix @ self.precision * mix).sum(-1)).sum() > _UNFELT_GP)

    def lean(self) -> System:
        """The system without the kernels of GPs that are too small to move a path, if that leaves only one.

        A position whose drift is a velocity has such a GP. Its kernel would cost as much as the one that matters.
        """
        if self.affine:
            return self if self.linear else replace(self, drift=self.drift.mean_only())
        if not isinstance(self.drift.features, SquaredExponentialFeatures):
            return self
        felt = (self._gp_sizes() > _UNFELT_GP).nonzero()[:, 0]
        return replace(self, drift=self.drift.with_one_gp(int(felt))) if len(felt) == 1 else self

    @property
    def exact(self) -> bool:
        """Whether the Kalman filter is exact, at least for records without censored values."""
        return self.linear and self.observations.linear and self.observations.gaussian

    @property
    def curvature(self) -> Tensor:
        """A root of the weights' covariance that is left to an affine drift for not being known to be affine."""
        root = self.sensitivity.posterior.get("curvature")
        if root is None or not self.affine or not self.drift.features.size:
            return self.response.new_zeros(0, 0, 0)
        own, linear = root.double().tensor_split([self.drift.features.size], 1)
        return torch.cat([own / self.drift.features.amplitude[:, None, None], linear], 1)

    @property
    def whole_response(self) -> Tensor:
        """The columns of ``response``, and then those of ``curvature``."""
        parts = [part.double() for part in (self.response, self.curvature) if part.numel()]
        return torch.cat(parts, -1) if parts else self.response

    def drift_as_shown(self) -> DriftBasis:
        """The drift in which the state of a channel that only repeats others has the drift of those."""
        if (copies := self.reader.state_copies) is None:
            return self.drift
        shown, dim = copy.copy(self.drift), len(copies)
        shown.output_mix = torch.cat([shown.output_mix[:, :dim] @ copies[:, :-1].mT, shown.output_mix[:, dim:]], -1)
        return shown

    def usual_range(self) -> tuple[Tensor, Tensor]:
        """A broad Gaussian over the states that the data visit: its mean, and the root of its covariance."""
        centre, spread, _ = self.drift.region()
        dim = self.reader.state_dim
        return centre, torch.diag(torch.cat([2 * spread[:dim], spread[dim:]]))

    def initial(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """For each of ``n`` records, the initial mean (``S x n``) and its covariance's root (``S x S x n``).

        A piece from the middle of a record does not start where records do. It gets :meth:`usual_range`.
        """
        mean, root = self.initial_mean.expand(len(batch), -1), self.initial_root.expand(len(batch), -1, -1)
        if self.known_start is not None:
            mean, root = self._with_known_start(batch, mean)
        if batch.continues.any():
            usual = self.usual_range()
            mean, root = (
                usual[0].where(batch.continues[:, None], mean),
                usual[1].where(batch.continues[:, None, None], root),
            )
        return mean.mT, from_batch(root)

    def _with_known_start(self, batch: Batch, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Return the initial means (``n x S``) and roots, with the states that the equations give next to certain."""
        assert self.known_start is not None
        scaling, records = self.reader.scaling, torch.arange(len(batch), device=mean.device)
        controls = scaling.controls.to_user(batch.controls(0 * batch.span, records).double())
        given = scaling.states.to_standard(self.known_start(controls))
        given = torch.nn.functional.pad(given, (0, self.size - given.size(-1)), value=torch.nan)
        free = given[0].isnan()
        covariance = (self.initial_root @ self.initial_root.mT) * free.outer(free) + torch.diag(_KNOWN**2 * ~free)
        return mean.where(free, given), torch.linalg.cholesky(covariance).expand(len(batch), -1, -1)

    def check(self, series: TimeSeries, index: int = 0) -> None:
        """Refuse a record that the model cannot have produced."""
        self.reader.check(series, index)
        self.check_values(series, index)

    def check_values(self, series: TimeSeries, index: int = 0) -> None:
        """Refuse values that a part or the likelihood cannot take."""
        observations, transform = self.observations, self.reader.value_map
        self.reader.layout.check_record(series, index, self.reader, observations)
        if observations.gaussian:
            return
        name = type(observations.likelihood).__name__
        if series.noise is not None:
            raise ValueError(
                f"{label(series, index)} has known Gaussian noise, which a {name} cannot use. Leave out noise=."
            )
        values = series.values.to(self.reader.device)
        if transform is not None and transform.placed:
            values = transform(values)
        conditional = observations.conditional(values.new_ones(1, observations.obs_dim))
        if (place := first_index(conditional.impossible(values))) is not None:
            raise ValueError(
                f"{describe_value(series, index, *place)}, which a {name} cannot produce. Correct it, or choose "
                "another likelihood."
            )

    def checked(self, data: Batch | TimeSeries | Sequence[TimeSeries]) -> Sequence[TimeSeries]:
        """The records in the data, each of which the model can have produced."""
        records = data.series if isinstance(data, Batch) else [data] if isinstance(data, TimeSeries) else data
        for index, series in enumerate(records):
            self.check(series, index)
        return records

    def read(self, data: Batch | TimeSeries | Sequence[TimeSeries]) -> Batch:
        """Records as one checked batch in standardised units."""
        self.checked(data)
        return self.reader.read(data)
