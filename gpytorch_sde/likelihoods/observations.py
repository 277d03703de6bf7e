"""From states to observations: the emission and the likelihood together."""

from __future__ import annotations

import copy
from contextlib import suppress
from functools import cached_property

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from torch import Tensor

from ..data.batch import Rows
from ..data.scaling import Scaling
from ..numerics import stacks
from ..numerics.quadrature import SigmaPoints, gauss_hermite
from .conditional import Conditional, computes_in_double
from .gaussian import MaskedNoise, WeightedNoise, added_noise, is_gaussian, noise_of

_HERMITE_POINTS = 20  # as in GPyTorch
_REACHES = (1e30, 1e6, 600.0, 70.0, 30.0, 12.0, 4.0)  # short of where exp and sigmoid round off in either type


class ObservationModel:
    """An emission and a likelihood at their present parameters, in standardised units and float64.

    States have their own dimension first, and hold the ``D`` states followed by ``K`` record effects.

    :param dtype: The type that the two modules compute in.
    :param offsets: What each of the emission's ``W`` inputs adds to each channel (``P x W``), or None.
    :param levels: What each record effect adds to each channel (``P x K``), or None if there are none.
    :param copies: Each channel as an affine function of those that are not copies (``P x (P + 1)``), or None.
    """

    def __init__(
        self,
        emission: torch.nn.Module,
        likelihood: Likelihood,
        scaling: Scaling,
        dtype: torch.dtype,
        offsets: Tensor | None = None,
        levels: Tensor | None = None,
        copies: Tensor | None = None,
    ) -> None:
        self.emission, self.likelihood, self.scaling, self.dtype = emission, likelihood, scaling, dtype
        self.offsets, self.levels, self.copies = offsets, levels, copies
        self.obs_dim, self.state_dim = len(scaling.values.scale), len(scaling.states.scale)
        self.noise_factor: Tensor | float = 1.0  # on each channel's learned variance
        self.gaussian = is_gaussian(likelihood)
        altered = emission._forward_hooks or emission._forward_pre_hooks or "forward" in vars(emission)
        self.linear = type(emission) in (torch.nn.Identity, torch.nn.Linear) and not altered
        self._user_emission, self._user_likelihood = bool(scaling.user_emission), bool(scaling.user_likelihood)

    def _emit(self, states: Tensor) -> Tensor:
        """The emission module on ``n x D`` states, as ``n x P``."""
        x = self.scaling.states.to_user(states) if self._user_emission else states
        if not self.linear:
            output = self.emission(x.to(self.dtype)).reshape(len(x), self.obs_dim).double()
        elif isinstance(self.emission, torch.nn.Linear):
            bias = None if self.emission.bias is None else self.emission.bias.to(x)
            output = torch.nn.functional.linear(x, self.emission.weight.to(x), bias)
        else:
            output = x
        return self.scaling.values.to_standard(output) if self._user_emission else output

    def emit(self, states: Tensor) -> Tensor:
        """The emission (``P x ...``) of states (``D + K x ...``), without its inputs' share."""
        output = self._emit(states[: self.state_dim].flatten(1).mT).mT
        if self.levels is not None:
            output = output + self.levels @ states[self.state_dim :].flatten(1)
        if self.copies is not None:
            output = torch.addmm(self.copies[:, -1:], self.copies[:, :-1], output)
        return output.reshape(self.obs_dim, *states.shape[1:])

    def offset(self, regressors: Tensor | None) -> Tensor:
        """What the emission's inputs (``W x R``) add to it (``P x R``, or what broadcasts to that)."""
        if self.offsets is None or regressors is None:
            return self.scaling.values.scale.new_zeros(1, 1)
        return (self.offsets if self.copies is None else self.copies[:, :-1] @ self.offsets) @ regressors

    def affine(self) -> tuple[Tensor, Tensor]:
        """The slope (``P x (D + K)``) and the intercept (``P x 1``) of a linear emission."""
        size = self.state_dim + (0 if self.levels is None else self.levels.size(-1))
        output = self.emit(torch.eye(size, size + 1, dtype=torch.float64, device=self.scaling.values.scale.device))
        return output[:, :-1] - output[:, -1:], output[:, -1:]

    def noise(self, known: Tensor | None, rows: int) -> Tensor:
        """Gaussian noise per row: the ``known`` noise if there is any, else the likelihood's."""
        scale = self.scaling.values.scale if self._user_likelihood else torch.ones_like(self.scaling.values.scale)
        if known is None:
            noise, scale = noise_of(self.likelihood, self.obs_dim).double(), scale / self.noise_factor**0.5
            return (noise / (scale.square() if noise.dim() == 1 else scale.outer(scale))).expand(rows, *noise.shape)
        if isinstance(self.likelihood, WeightedNoise):
            return known * self.noise(None, rows)
        if not isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            return known.double()
        extra = added_noise(self.likelihood, self.obs_dim) / scale.square()
        return known + (extra if known.dim() == 2 else torch.diag(extra))

    def to_likelihood(self, standard: Tensor) -> Tensor:
        """Standardised outputs or values (``... x P``) in the likelihood's units."""
        return self.scaling.values.to_user(standard) if self._user_likelihood else standard

    def conditional(self, outputs: Tensor) -> Conditional:
        """The likelihood given emitted ``outputs`` (``... x n x P``)."""
        outputs = self.to_likelihood(outputs)
        return Conditional(self.likelihood, outputs if computes_in_double(self.likelihood) else outputs.to(self.dtype))

    @cached_property
    def independent(self) -> bool:
        """Whether the likelihood has a density for each channel, and not only one for all."""
        return self.gaussian or self.conditional(self.scaling.values.scale.new_ones(1, self.obs_dim)).independent

    def log_densities(self, rows: Rows, outputs: Tensor) -> Tensor:
        """The log likelihood of each standardised value (``R x P``) at ``k x R x P`` outputs, zero where missing.

        Gaussian channels are taken one by one. A likelihood with one density for all channels gives one column.
        """
        present, side = ~rows.values.isnan(), rows.censored
        if self.gaussian:
            noise = self.noise(rows.noise, len(present))
            deviation = (noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2)).sqrt()
            score = (outputs - rows.values.nan_to_num()) / deviation
            densities = -0.5 * score.square() - (deviation * (2 * torch.pi) ** 0.5).log()
            if side is not None:
                densities = densities.where(side == 0, torch.special.log_ndtr(side * score))
            return densities * present
        conditional, values = self.conditional(outputs), self.to_likelihood(rows.values)
        log_scale = self.scaling.values.scale.log() * present if self._user_likelihood else 0.0 * present
        densities = conditional.log_prob(values).double()
        densities = densities + (log_scale if conditional.independent else log_scale.sum(-1, keepdim=True))
        if side is not None:
            limits = values.where(side != 0, values[side != 0][:1] if side.any() else 1.0)
            densities = densities.where(side == 0, conditional.log_tail(limits, side).double())
        return densities

    def _farthest_defined(self, candidates: list[float]) -> Tensor:
        """The first output that the likelihood takes, standardised (``P``), or else one."""
        ones = torch.ones_like(self.scaling.values.scale)
        for candidate in candidates:
            output = self.scaling.values.to_standard(candidate * ones) if self._user_likelihood else candidate * ones
            with suppress(torch.linalg.LinAlgError):
                self.conditional(output[None])
                return output
        return ones

    @cached_property
    def _domain(self) -> tuple[Tensor, Tensor]:
        low = self._farthest_defined([-reach for reach in _REACHES] + [1e-12])
        return low, self._farthest_defined([*_REACHES, 1 - 1e-6])

    def log_densities_anywhere(self, rows: Rows, outputs: Tensor) -> Tensor:
        """:meth:`log_densities` for a search: level beyond where the likelihood is defined, and never NaN."""
        densities = self.log_densities(rows, outputs.clamp(*self._domain))
        return densities.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def snapshot(self) -> ObservationModel:
        """A twin whose likelihood and units no further training reaches."""
        twin = copy.copy(self)
        twin.likelihood, twin.scaling = copy.deepcopy((self.likelihood, self.scaling))
        return twin

    def at(self, rows: Rows) -> ObservedRows:
        return ObservedRows(self, rows)


class ObservedRows:
    """The likelihood of ``R`` rows as a function of the states there, which are given as stacks.

    Values that are measured with Gaussian noise are whitened together. All others are integrated one channel at a
    time, or by cubature if the emission is nonlinear. Missing values are masked before any arithmetic, so that
    gradients stay finite.
    """

    def __init__(self, model: ObservationModel, rows: Rows) -> None:
        self.model, self.rows, self.offset = model, rows, model.offset(rows.regressors)
        self.whiten, self.others = None, rows
        if model.gaussian:
            measured = ~rows.values.isnan()
            self.others = None  # type: ignore[assignment]
            if rows.censored is not None:
                measured = measured & (rows.censored == 0)
                self.others = rows._replace(values=rows.values.where(rows.censored != 0, torch.nan))
            self.whiten = MaskedNoise(model.noise(rows.noise, len(measured)), measured)
            self._targets = (rows.values.nan_to_num().mT - self.offset)[:, None]

    @property
    def exact(self) -> bool:
        """Whether the log likelihood is quadratic in the states."""
        return self.model.linear and self.others is None

    @cached_property
    def linear_terms(self) -> tuple[Tensor, Tensor]:
        """For Gaussian noise and a linear emission: the whitened slope (``P x D x R``) and values (``P x R``)."""
        assert self.whiten is not None
        slope, intercept = self.model.affine()
        return self.whiten(slope[..., None]), self.whiten(self._targets - intercept[..., None])[:, 0]

    def whitened(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """For Gaussian noise: the whitened expected residual (``P x R``) and its Jacobian (``P x D x R``)."""
        assert self.whiten is not None
        if self.model.linear:
            slope, values = self.linear_terms
            return stacks.mv(slope, mean) - values, slope
        sigma = SigmaPoints(mean, covariance)
        output, slope = sigma.linearize(self.model.emit(sigma.points))
        return self.whiten(output[:, None] - self._targets)[:, 0], self.whiten(slope)

    def _others(self, outputs: Tensor) -> Tensor:
        return self.model.log_densities(self.others, (outputs + self.offset[:, None]).movedim(0, -1)).sum(-1)

    def log_prob(self, states: Tensor) -> Tensor:
        """The log density of each row at ``k`` states (``D x k x R``), as ``k x R``."""
        outputs = self.model.emit(states)
        if self.whiten is None:
            return self._others(outputs)
        value = -0.5 * self.whiten(outputs - self._targets).square().sum(0) - self.whiten.log_normalizer
        return value if self.others is None else value + self._others(outputs)

    def expected_log_prob(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """The expected log density of each row (``R``) under Gaussian states (``D x R`` and ``D x D x R``)."""
        if not (self.model.linear and self.model.independent):
            sigma = SigmaPoints(mean, covariance)
            return sigma.weights @ self.log_prob(sigma.points)
        value = mean.new_zeros(())
        if self.whiten is not None:
            residual, slope = self.whitened(mean, covariance)
            squares = residual.square().sum(0) + (stacks.mm(slope, covariance) * slope).sum((0, 1))
            value = -0.5 * squares - self.whiten.log_normalizer
        if self.others is not None:
            points, weights = gauss_hermite(_HERMITE_POINTS, mean)
            slope = self.model.affine()[0]
            deviation = (stacks.apply(slope, covariance) * slope[..., None]).sum(1).clamp_min(1e-30).sqrt()
            value = value + weights @ self._others(
                self.model.emit(mean)[:, None] + points[:, None] * deviation[:, None]
            )
        return value

    def sites(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Gradient (``D x R``) and curvature (``D x D x R``) of the negative expected log density in the mean."""
        if self.exact:
            with torch.no_grad():
                residual, slope = self.whitened(mean, covariance)
                return stacks.mv(stacks.t(slope), residual), stacks.mm(stacks.t(slope), slope)
        with torch.enable_grad():
            moments = mean.detach().requires_grad_(), covariance.detach().requires_grad_()
            gradient, spread = torch.autograd.grad(-self.expected_log_prob(*moments).sum(), moments)
        return gradient, stacks.plus_transpose(spread)
