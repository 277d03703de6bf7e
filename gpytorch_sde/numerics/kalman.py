"""The Kalman filter, its smoother and its derivatives, for all steps at once. All tensors are stacks."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .scans import Recursion, riccati
from .stacks import diagonal, from_batch, identity, mm, mv, plus_transpose, require_finite, sandwich, t, to_batch
from .stacks import whitened as whiten_by

_ROUNDING = 1e-14  # relative to a variance


class Chain(NamedTuple):
    """``n`` steps of ``x_i = F_i x_(i-1) + c_i + N(0, Q_i)``, observed as ``y_i = H_i x_i + N(0, I)``.

    The first step of each record has ``F = 0``, with the initial moments as ``c`` and ``Q``. A missing value is
    a row of zeros in ``H`` and ``y``.
    """

    flow: Tensor  # F, D x D x n
    shift: Tensor  # c, D x n
    noise: Tensor  # Q, D x D x n
    slope: Tensor  # H, P x D x n
    values: Tensor  # y, P x n

    def collapsed(self) -> tuple[Chain, Tensor]:
        """The chain with at most ``D`` values per step that say the same of the states, and the squares left over."""
        dim = len(self.flow)
        if len(self.values) <= dim + 1:
            return self, torch.zeros_like(self.values[0])
        augmented = to_batch(torch.cat([self.slope, self.values[:, None]], 1))
        upper = from_batch(torch.linalg.qr(augmented, mode="r").R).contiguous()
        return self._replace(slope=upper[:dim, :dim], values=upper[:dim, dim]), upper[dim, dim].square()


class Changes(NamedTuple):
    """Derivatives of a chain in ``k`` parameters, with that dimension before the steps.

    ``flow`` and ``noise``, and ``slope`` and ``variance``, cover only the first ``j`` parameters: the others move
    no covariance. ``variance`` is the derivative of the diagonal of the observations' unit noise.
    """

    flow: Tensor  # D x D x j x n
    shift: Tensor  # D x k x n
    noise: Tensor  # D x D x j x n
    slope: Tensor | None  # P x D x j x n, or None for zero
    values: Tensor  # P x k x n
    variance: Tensor  # P x j x n


class Smoothed(NamedTuple):
    """The states given all values. Backward in time ``x_i - m_i = gain_i (x_(i+1) - m_(i+1)) + noise``."""

    mean: Tensor  # D x n
    covariance: Tensor  # D x D x n
    gain: Tensor  # D x D x n, zero at each record's last step


def _previous(stack: Tensor) -> Tensor:
    """Each step's predecessor. The first step gets the last, which its zero flow discards."""
    return stack.roll(1, -1)


class Kalman:
    """The filter of a chain.

    :ivar predicted_mean: The state given the earlier steps (``D x n``), as is ``predicted_covariance``.
    :ivar mean: The state given its own step too, as is ``covariance``.
    :ivar innovations: The errors of the predictions, whitened (``P x n``).
    :raises torch.linalg.LinAlgError: if a covariance overflows.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = flow, shift, noise, slope, values = chain
        self.predicted_covariance = 0.5 * plus_transpose(riccati(flow, noise, _previous(mm(t(slope), slope))))
        variance = sandwich(slope, self.predicted_covariance)
        self._whiten, self._slope, values = whiten_by(variance + identity(variance), slope, values[:, None])
        self._whitened_gain = mm(self.predicted_covariance, t(self._slope))
        self._gain = mm(self._whitened_gain, self._whiten)
        self._keep = identity(flow) - mm(self._whitened_gain, self._slope)
        self.covariance = sandwich(self._keep, self.predicted_covariance) + mm(self._gain, t(self._gain))

        self._recursion = Recursion(mm(flow, _previous(self._keep)))
        forcing = mm(flow, _previous(mm(self._whitened_gain, values))) + shift[:, None]
        self.predicted_mean = self._recursion.vectors(forcing)[:, 0]
        self.innovations = require_finite(values[:, 0] - mv(self._slope, self.predicted_mean))
        self.mean = self.predicted_mean + mv(self._whitened_gain, self.innovations)

    @property
    def log_densities(self) -> Tensor:
        """``log p(y_i | earlier values)`` for each step, without the term in ``2 pi``."""
        return (diagonal(self._whiten).log() - 0.5 * self.innovations.square()).sum(0)

    def smooth(self) -> Smoothed:
        """The Rauch-Tung-Striebel smoother, with every covariance a sum of positive terms."""
        flow, noise, ahead = (
            part.roll(-1, -1) for part in (self.chain.flow, self.chain.noise, self.predicted_covariance)
        )
        whiten, cross = whiten_by(ahead * (1 + _ROUNDING * identity(ahead)), mm(flow, self.covariance))
        gain = require_finite(mm(t(cross), whiten))
        rest = sandwich(identity(flow) - mm(gain, flow), self.covariance) + sandwich(gain, noise)
        backward = Recursion(gain.flip(-1))
        forcing = mv(gain, (self.mean - self.predicted_mean).roll(-1, -1))
        mean = self.mean + backward.vectors(forcing.flip(-1)[:, None])[:, 0].flip(-1)
        covariance = backward.covariances(rest.flip(-1)[:, :, None])[:, :, 0].flip(-1)
        return Smoothed(mean, 0.5 * plus_transpose(covariance), gain)

    def score_and_information(self, changes: Changes) -> tuple[Tensor, Tensor]:
        """The log-likelihood's gradient (``k``) and Fisher information (``k x k``), by differentiating the filter.

        With innovations ``e`` of covariance ``S``, the information is the sum over steps of
        ``de' inverse(S) de + tr(inverse(S) dS inverse(S) dS) / 2`` (Harvey 1989, section 3.4.6).
        """
        count = changes.flow.size(2)
        slope, whiten = self._slope[:, :, None], self._whiten[:, :, None]
        # The predicted covariance's derivative obeys the recursion of the closed loop.
        carried = mm(self.chain.flow, _previous(self._gain))[:, :, None]
        ahead = mm(_previous(self.covariance), t(self.chain.flow))[:, :, None]
        moved = changes.flow - mm(carried, _previous(changes.slope)) if changes.slope is not None else changes.flow
        forcing = plus_transpose(mm(moved, ahead)) + changes.noise
        forcing = forcing + mm(carried * _previous(changes.variance), t(carried))
        covariance = self._recursion.covariances(forcing)

        # The derivatives of the innovations' covariance and of the cross-covariance P H', both whitened.
        cross = mm(covariance, t(slope))
        variance = mm(slope, cross) + mm(whiten * changes.variance, t(whiten))
        error = changes.values.clone()
        if changes.slope is not None:
            tilt = mm(whiten, changes.slope)
            variance = variance + plus_transpose(mm(tilt, self._whitened_gain[:, :, None]))
            cross = cross + mm(self.predicted_covariance[:, :, None], t(tilt))
            error[:, :count] -= mv(changes.slope, self.predicted_mean[:, None])

        innovations = self.innovations[:, None]
        rescaled = mv(variance, innovations)
        update = mm(self._gain, error)
        update[:, :count] += mv(cross, innovations) - mm(self._whitened_gain, rescaled)
        forcing = mm(self.chain.flow, _previous(update)) + changes.shift
        forcing[:, :count] += mv(changes.flow, _previous(self.mean)[:, None])
        error = mm(self._whiten, error) - mm(self._slope, self._recursion.vectors(forcing))

        gradient = -(error * innovations).sum((0, 2))
        gradient[:count] += 0.5 * (rescaled * innovations - diagonal(variance)).sum((0, 2))
        information = (error @ error.mT).sum(0)
        information[:count, :count] += 0.5 * (variance @ variance.mT).sum((0, 1))
        return gradient, information
