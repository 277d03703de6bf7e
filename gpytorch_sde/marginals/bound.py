"""The records' terms of the evidence lower bound. The objective, the smoother and the fit all compute them here."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batch import Batch
from ..drift.features import Evaluation
from ..numerics import stacks
from ..numerics.linalg import eye_like, solve_lyapunov
from ..numerics.quadrature import SigmaPoints
from .local_diffusion import LocalDiffusion
from .system import System

_DIFFERENCE = 1e-2  # wide enough for a user's module in float32


class Nodes(NamedTuple):
    """``n`` quadrature nodes in time, with ``C`` states at each, for the integral in the dynamics term.

    :ivar states: ``S x C x n``.
    :ivar drift: The posterior SDE's drift at them (``S x C x n``).
    :ivar inputs: ``V x n``.
    :ivar weights: ``C x n``.
    """

    states: Tensor
    drift: Tensor
    inputs: Tensor
    weights: Tensor

    def prior(self, system: System) -> Evaluation:
        """The GP's prior at the states."""
        return system.drift.features(system.drift.columns(self.states, self.inputs[:, None]))


def dynamics_kl(system: System, nodes: Nodes, precision: Tensor, prior: Evaluation) -> tuple[Tensor, Tensor]:
    """Each node's share of ``1/2 integral of E[|a - mu|^2 + tr Sigma] dt``, and ``mu`` at its states.

    ``a`` is the posterior SDE's drift, ``mu`` and ``Sigma`` are the GP's posterior mean and covariance, and both
    terms are weighted by ``precision``, the inverse of the diffusion. That is one matrix, or a stack that the
    flattened states take in turn.
    """
    mean, trace = system.drift.mean_and_trace(prior, precision)
    mismatch = nodes.drift.flatten(1) - mean
    squares = (stacks.apply(precision, mismatch) * mismatch).sum(0) + trace
    return 0.5 * (nodes.weights * squares.view_as(nodes.weights)).sum(0), mean.view_as(nodes.drift)


def initial_kl(system: System, batch: Batch, mean: Tensor, covariance: Tensor) -> Tensor:
    """KL from each record's first state (``S x B`` and ``S x S x B``) to its initial distribution."""
    prior_mean, prior_root = system.initial(batch)
    root = torch.linalg.cholesky(stacks.to_batch(covariance))
    both = torch.cat([root, (mean - prior_mean).mT[..., None]], -1)
    both = torch.linalg.solve_triangular(stacks.to_batch(prior_root), both, upper=False)
    return 0.5 * (both.square().sum((1, 2)) - len(mean)) - both.diagonal(dim1=1, dim2=2).log().sum(-1)


def diagonal_posterior_drift(
    mean: Tensor, variance: Tensor, mean_rate: Tensor, variance_rate: Tensor, diffusion: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The states ``m + s * noise`` of a diagonal marginal (all ``n x D``), and the paper's posterior drift there."""
    scale = variance.sqrt()
    velocity = mean_rate + variance_rate / (2 * scale) * noise
    return mean + scale * noise, velocity - 0.5 * (noise / scale) @ diffusion


def under_varying_diffusion(system: System, nodes: Nodes, score: Tensor) -> tuple[Nodes, Tensor]:
    """Return nodes that have under ``A(x)`` the marginals of these under the typical ``A``, and their precision.

    The posterior drift gains ``(A(x) - A) grad(log q) / 2 + div A(x) / 2``, by the Fokker-Planck equation.

    :param score: ``grad(log q)`` at the nodes' states.
    """
    if system.variation is None:
        return nodes, torch.linalg.inv(system.diffusion)
    inputs = nodes.inputs[:, None]
    covariance = system.diffusion_at(nodes.states, inputs)
    change = stacks.mv(covariance - stacks.lifted(system.diffusion, covariance), score)
    for state, step in enumerate(_DIFFERENCE * eye_like(system.diffusion)[: system.reader.state_dim, :, None, None]):
        above, below = (system.diffusion_at(nodes.states + own, inputs)[:, state] for own in (step, -step))
        change = change + (above - below) / (2 * _DIFFERENCE)
    return nodes._replace(drift=nodes.drift + change / 2), LocalDiffusion(covariance.flatten(2)).inverse()


def best_correction(jacobian: Tensor, covariance: Tensor, covariance_rate: Tensor) -> Tensor:
    """The least ``L`` for which the drift matrix ``J + L`` gives the covariance its rate, at unit diffusion.

    It solves ``L S + S L = dS/dt - J S - S J' - I``. All are batches of ``D x D`` matrices.
    """
    unit = torch.eye(jacobian.size(-1), dtype=jacobian.dtype, device=jacobian.device)
    growth = jacobian @ covariance
    return solve_lyapunov(covariance, covariance_rate - growth - growth.mT - unit)


def closest_linear_drift(
    system: System, sigma: SigmaPoints, mean_rate: Tensor, covariance_rate: Tensor, drift: Tensor
) -> Tensor:
    """Of the linear drifts that give full-covariance marginals their rates, the one nearest the GP's mean.

    :param drift: That mean at the cubature points (``S x C x n``), as is the result.
    """
    root = torch.linalg.cholesky(system.diffusion)
    whiten = torch.linalg.inv(root)
    slope = sigma.project(drift)[1]
    spread = whiten @ stacks.to_batch(sigma.root)
    jacobian = whiten @ stacks.to_batch(stacks.mm(slope, sigma.whiten)) @ root
    correction = best_correction(jacobian, spread @ spread.mT, whiten @ stacks.to_batch(covariance_rate) @ whiten.mT)
    return mean_rate[:, None] + sigma.spread(slope + stacks.from_batch(root @ correction @ spread))
