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

from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import Sites, linearize
from ..marginals.system import System
from ..marginals.updates import factorize, mean_gradient, mean_step
from ..numerics.linalg import eye_like, matvec, positive_part, sum_by, symmetrize
from .regression import Design


class Columns(NamedTuple):
    """The parameters, besides the weights, that take second-order steps."""

    mean: Sequence[Tensor] = ()
    diffusion: Sequence[Tensor] = ()
    emission: Sequence[Tensor] = ()
    noise: Sequence[Tensor] = ()

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for group in self for parameter in group]


def differences(parameters: Sequence[Tensor], function: Callable[[], Tensor]) -> list[Tensor]:
    """The derivative of ``function`` in each entry of the parameters, by forward differences.

    They only shape a step, whose gradient is exact, and unlike forward-mode autograd they work on any module.
    """
    columns, base = [], function() if parameters else 0.0
    for parameter in parameters:
        flat = parameter.data.view(-1)
        for index, value in enumerate(flat.tolist()):
            step = 1e-7 * max(abs(value), 1e-2)
            flat[index] = value + step
            try:
                columns.append((function() - base) / step)
            finally:
                flat[index] = value
    return columns


class Reduced:
    """One chunk's Gauss-Newton system. The weights come first, then the ``columns`` in order."""

    def __init__(
        self, system: System, design: Design, sites: Sites, columns: Columns, diffusion_slopes: list[Tensor]
    ) -> None:
        self.system, self.path, self.design, self.sites = system, design.path, design, sites
        path, knots, bridge = design.path, design.path.knots, design.path.bridge
        self.slopes = diffusion_slopes
        # Changes of the drift at the nodes (I x Q x D x k), and of the whitened data residuals (R x P x k).
        force = (path.node_rate - sites.drift) @ system.precision
        drift = differences(columns.mean, lambda: system.drift.mean(path.node_mean, knots.controls))
        halved = [1.0] * len(drift) + [0.5] * len(diffusion_slopes)
        drift += [force @ slope for slope in diffusion_slopes]
        self.drift_columns = torch.stack(drift, -1) if drift else force.new_zeros(*force.shape, 0)
        data = differences([*columns.emission, *columns.noise], lambda: system.observations.whitened(*path.rows)[0])
        variances = sum(parameter.numel() for parameter in columns.noise)
        halved += [1.0] * (len(data) - variances) + [0.5] * variances
        self.data_columns = knots.values.new_zeros(*knots.values.shape, 0)
        if data:
            self.data_columns = torch.stack(data, -1) / force.new_tensor(halved[len(drift) :])
        self.scale = force.new_tensor([1.0] * design.factor.numel() + [math.sqrt(h) for h in halved])

        # What each column adds to an interval's whitened noise (I x D x k).
        carry = knots.weights[..., None, None] * (bridge.whiten @ bridge.flow_from)
        latent, expected = carry @ design.mix.mT, design.expected
        if len(expected) == 1:
            weights = (latent.flatten(2).mT @ expected[0]).unflatten(1, latent.shape[2:])
        else:
            weights = torch.einsum("iqdl,liqf->idlf", latent, expected)
        others = carry.transpose(1, 2).flatten(2) @ self.drift_columns.flatten(1, 2)
        self.noise_columns = torch.cat([(weights * design.factor).flatten(2), others], -1)

        if system.observations.gaussian:
            self.slope = system.observations.whitened(*path.rows)[1]
            precision = self.slope.mT @ self.slope
        else:
            precision = positive_part(system.observations.sites(*path.rows)[1])
        innovation = bridge.innovation
        precision = sum_by(knots.row_knot, precision, len(knots))
        if system.drift.weights.numel():  # The drift's nonlinearity and variance hold the states too.
            ends = torch.stack([1 - knots.fractions, knots.fractions]) * knots.weights[:, None]
            curvature = (ends @ sites.curvature.flatten(2)).reshape(len(ends), -1, len(system.diffusion))
            precision = precision + positive_part(knots.gather(curvature))
        self.factor = factorize(system, knots, innovation.mT @ innovation, precision)
        self.cross = knots.gather(-innovation.mT @ self.noise_columns)
        if data:
            self.cross = torch.cat(
                [self.cross, sum_by(knots.row_knot, self.slope.mT @ self.data_columns, len(knots))], -1
            )

    @classmethod
    def of_weights(cls, system: System, path: GaussMarkov) -> Reduced:
        """The system of the drift's weights alone."""
        return cls(system, Design(system, path), linearize(system, path), Columns(), [])

    def hessian(self) -> Tensor:
        noise, data = self.noise_columns.flatten(0, 1), self.data_columns.flatten(0, 1)
        hessian = torch.block_diag(noise.mT @ noise, data.mT @ data) - self.factor.quadratic_form(self.cross)
        hessian = hessian * self.scale.outer(self.scale)
        design, size = self.design, self.design.factor.numel()
        if self.system.drift.weights.numel():  # The states cannot absorb what is nonlinear within an interval.
            rest = design.products - design.mean_products - design.slope_products()
            hessian[:size, :size] += design.gram(rest, self.system.precision)
        if self.slopes and self.sites.unexplained is not None:
            # The part of the cost that no move of the states can absorb is tr(A^-1 M) / 2.
            precision, end = self.system.precision, noise.size(-1)
            relative = precision @ torch.stack(self.slopes)
            block = torch.einsum("aij,bji->ab", relative, relative @ precision @ self.sites.unexplained)
            hessian[end - len(block) : end, end - len(block) : end] += symmetrize(block)
        return hessian

    def gradient_change(self) -> Tensor:
        """How the gradient changes once the states have taken their own pending step."""
        system, path, knots, sites = self.system, self.path, self.path.knots, self.sites
        step = mean_step(system, knots, sites, mean_gradient(system, path, sites))
        change = knots.slopes @ step / knots.width[:, None, None] - matvec(sites.jacobian, knots.basis @ step)
        # The posterior drift's matrix catches up with the Jacobian that its covariances lag behind.
        lag = path.sigma.spread((sites.jacobian - path.natural[0]) @ path.sigma.root)
        parts = [
            -self.design.project((change[:, :, None] + lag).flatten(0, -2) @ system.precision).flatten(),
            -(knots.weights[..., None] * change @ system.precision).flatten() @ self.drift_columns.flatten(0, 2),
        ]
        if self.data_columns.numel():
            moved = matvec(self.slope, knots.at_knots(step)[knots.row_knot])
            parts.append(moved.flatten() @ self.data_columns.flatten(0, 1))
        return torch.cat(parts)

    def basis_change(self) -> Tensor:
        """How far the states move with each column, regressed on the states and a constant (``D x (D + 1) x k``)."""
        mean = self.path.knot_mean
        regressors = torch.einsum("ij,ke->kije", eye_like(mean), torch.nn.functional.pad(mean, (0, 1), value=1.0))
        moves = self.factor.solve(regressors.flatten(2)).flatten(0, 1).mT @ self.cross.flatten(0, 1)
        return moves.unflatten(0, regressors.shape[2:])

    def metric(self) -> Tensor:
        """The integral of the squared change of the drift, as a quadratic form in the weights."""
        return self.design.gram(self.design.mean_products, eye_like(self.system.diffusion))


def hidden_directions(system: System) -> Tensor:
    """The directions (``D x h``) in which the states can change basis without changing any prediction."""
    observations = system.observations
    if system.drift.affine is None or not observations.linear:
        return system.diffusion[:, :0].detach()
    _, singular, directions = torch.linalg.svd(observations.matrix.detach())
    return directions[int((singular > 1e-6 * singular[0]).sum()) :].mT


def keeping_basis(directions: Tensor, basis_change: Tensor) -> Tensor:
    """An orthonormal basis of the steps that do not change the states' basis in the given directions."""
    constraints = torch.einsum("dh,dek->hek", directions, basis_change).flatten(0, 1)
    return torch.linalg.qr(constraints.mT, mode="complete").Q[:, len(constraints) :]
