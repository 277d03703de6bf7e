"""The Gauss-Newton system of the parameters, with the states eliminated.

Alternating between states and parameters is EM, which crawls when the diffusion is small. Here each
parameter is a column: the change that it makes to the residuals. The part that the states can absorb by
moving is removed with a Schur complement. For a variance the column is its residual, rescaled, which gives
the average information of Gilmour, Thompson and Cullis (1995).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...marginals.sites import Sites
from ...marginals.system import System
from ...marginals.updates import MeanHessian, factorize, mean_gradient
from ...numerics import stacks
from ...numerics.linalg import eye_like, symmetrize
from ...numerics.stacks import mm, mv, t
from .regression import Design


class Columns(NamedTuple):
    """What ``k`` parameters other than the weights change. They are ordered as the fields are.

    :ivar drift: The drift less the mean's rate, at the nodes (``S x k x n``).
    :ivar diffusion: The diffusion (``k x S x S``), or that of each interval (``k x S x S x I``).
    :ivar data: The whitened residuals of the data (``P x k x R``).
    :ivar variances: How many of the last in ``data`` are those of a noise variance.
    """

    drift: Tensor | None = None
    diffusion: Tensor | None = None
    data: Tensor | None = None
    variances: int = 0


def differences(parameters: Sequence[Tensor], function: Callable[[], Tensor]) -> list[Tensor]:
    """The derivative of ``function`` in each entry of the parameters, by forward differences.

    They only shape a step, whose gradient is exact, and unlike forward-mode autograd they work on any module. The
    function's values are of about unit size, and a parameter may have any, so a step that rounding swallows is raised.
    """
    columns, base = [], function() if parameters else 0.0
    for parameter in parameters:
        flat = parameter.data.view(-1)
        for index, value in enumerate(flat.tolist()):
            for step in (1e-7 * max(abs(value), 1e-2) * factor for factor in (1.0, 1e5, 1e10)):
                flat[index] = value + step
                try:
                    change = function() - base
                finally:
                    flat[index] = value
                if abs(value) > 1e-2 or change.abs().max() > 1e-12:
                    break
            columns.append(change / step)
    return columns


class Reduced:
    """One chunk's Gauss-Newton system. The weights come first, then the ``columns``."""

    def __init__(self, system: System, design: Design, sites: Sites, columns: Columns | None = None) -> None:
        columns = columns or Columns()
        self.system, self.path, self.design, self.sites, self.columns = system, design.path, design, sites, columns
        path, knots, bridge = design.path, design.path.knots, design.path.bridge
        self.drift_columns = sites.drift[:, None][:, :0] if columns.drift is None else columns.drift
        halved = [1.0] * (design.factor.numel() + self.drift_columns.size(1))
        if columns.diffusion is not None:
            force = stacks.apply(design.precision, path.node_rate - sites.drift)
            changes = stacks.apply(columns.diffusion.flatten(0, 1), force).unflatten(0, (-1, system.size))
            self.drift_columns = torch.cat([self.drift_columns, changes.transpose(0, 1)], 1)
            halved += [0.5] * len(columns.diffusion)
        self.data_columns = columns.data
        if columns.data is not None:
            halved += [1.0] * (columns.data.size(1) - columns.variances) + [0.5] * columns.variances
            self.data_columns = columns.data / columns.data.new_tensor(halved[-columns.data.size(1) :])[:, None]
        self.scale = sites.drift.new_tensor([math.sqrt(factor) for factor in halved])

        # What each column adds to an interval's whitened noise (S x k x I).
        carry = knots.weights * bridge.carry
        latent, expected = stacks.apply(design.mix, t(carry)), knots.by_interval(design.expected)
        by_latent = (
            mm(latent.permute(1, 2, 0, 3), expected.permute(2, 1, 0, 3)).transpose(1, 2) * design.factor[..., None]
        )
        others = mm(carry.flatten(1, 2), knots.by_interval(self.drift_columns).transpose(1, 2).flatten(0, 1))
        self.noise_columns = torch.cat([by_latent.flatten(1, 2), others], 1)

        precision = (
            sites.data_precision
            if system.observations.at(knots.rows).exact
            else stacks.positive_part(sites.data_precision)
        )
        if system.drift.features.size:  # The drift's nonlinearity and variance hold the states too.
            curvature = knots.by_interval(sites.curvature) * knots.weights
            ends = torch.stack([1 - knots.fractions, knots.fractions]) @ curvature
            precision = precision + stacks.positive_part(knots.gather(ends[:, :, 0], ends[:, :, 1]))
        self.factor = factorize(system, knots, mm(t(bridge.innovation), bridge.innovation), precision)
        self.cross = knots.gather(*mm(-t(bridge.innovation), self.noise_columns).chunk(2))
        if self.data_columns is not None:
            self.slope = system.observations.at(knots.rows).whitened(*path.at_rows)[1]
            self.cross = torch.cat(
                [self.cross, stacks.sum_at(knots.row_knot, mm(t(self.slope), self.data_columns), len(knots))], 1
            )

    def hessian(self, unexplained: Tensor | None = None) -> Tensor:
        """The Schur complement.

        :param unexplained: The integral of the covariance of the drift's part that its linearisation leaves out.
        """
        parts = [(part @ part.mT).sum(0) for part in (self.noise_columns, self.data_columns) if part is not None]
        hessian = (torch.block_diag(*parts) - self.factor.quadratic_form(self.cross)) * self.scale.outer(self.scale)
        design, size, precision = self.design, self.design.factor.numel(), self.design.precision
        if self.system.drift.features.size:  # The states cannot absorb what is nonlinear at a node.
            hessian[:size, :size] += design.gram - design.mean_gram(precision) - design.slope_gram
        if self.columns.diffusion is not None and unexplained is not None and precision.dim() == 2:
            # The part of the cost that no move of the states can absorb is tr(A^-1 M) / 2.
            relative, end = precision @ self.columns.diffusion, self.noise_columns.size(1)
            block = torch.einsum("aij,bji->ab", relative, relative @ precision @ unexplained)
            hessian[end - len(block) : end, end - len(block) : end] += symmetrize(block)
        return hessian

    def gradient_change(self) -> Tensor:
        """How the gradient changes once the states have taken their own pending step."""
        system, path, knots, sites = self.system, self.path, self.path.knots, self.sites
        moved = path.moved(MeanHessian(system, knots, sites).step(mean_gradient(system, path, sites)))
        change = moved.node_rate - path.node_rate - mv(sites.jacobian, moved.node_mean - path.node_mean)
        # The posterior drift's matrix catches up with the Jacobian that its covariances lag behind.
        lag = path.sigma.spread(mm(sites.jacobian - path.natural[0], path.sigma.root))
        force = stacks.apply(self.design.precision, change) * knots.weights.flatten()
        parts = [
            -self.design.project(stacks.apply(self.design.precision, (change[:, None] + lag).flatten(1))).flatten(),
            -(self.drift_columns @ force[..., None]).sum((0, 2)),
        ]
        if self.data_columns is not None:
            residuals = mv(self.slope, moved.at_rows[0] - path.at_rows[0])
            parts.append((self.data_columns @ residuals[..., None]).sum((0, 2)))
        return torch.cat(parts)

    def basis_change(self, directions: Tensor) -> Tensor:
        """How far the states move in some directions (``S x h``), regressed on them and on one (``h (S + 1) x k``)."""
        if not directions.numel():
            return self.cross.new_zeros(0, self.cross.size(1))
        mean = torch.nn.functional.pad(self.path.knot_mean, (0, 0, 0, 1), value=1.0)
        return (self.factor.solve((directions[:, :, None, None] * mean).flatten(1, 2)) @ self.cross.mT).sum(0)

    def metric(self) -> Tensor:
        """The integral of the squared change of the drift, as a quadratic form in the weights."""
        return self.design.mean_gram(eye_like(self.system.diffusion))


def hidden_directions(system: System) -> Tensor:
    """The directions (``S x h``) in which the states can change basis without changing any prediction."""
    observations, dim = system.observations, system.reader.state_dim
    if system.drift.affine is None or not observations.linear or system.reader.states_are_values:
        return system.diffusion[:, :0].detach()
    _, singular, directions = torch.linalg.svd(observations.affine()[0][:, :dim].detach())
    return torch.nn.functional.pad(directions[int((singular > 1e-6 * singular[0]).sum()) :], (0, system.size - dim)).mT


def null_space(constraints: Tensor) -> Tensor:
    """An orthonormal basis of the steps that some ``m x k`` linear constraints allow."""
    return torch.linalg.qr(constraints.mT, mode="complete").Q[:, len(constraints) :]
