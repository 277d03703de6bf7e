"""Rules for integrals over time and for Gaussian expectations."""

from __future__ import annotations

import copy
import math
from functools import cache

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from torch import Tensor

from .linalg import invert_lower

Rule = tuple[Tensor, Tensor]


def _like(rule: tuple[np.ndarray, np.ndarray], like: Tensor) -> Rule:
    return like.new_tensor(rule[0]), like.new_tensor(rule[1] / rule[1].sum())


_legendre, _hermite = cache(legendre.leggauss), cache(hermite_e.hermegauss)


def gauss_legendre(size: int, like: Tensor) -> Rule:
    """Points and weights on [0, 1]."""
    points, weights = _like(_legendre(size), like)
    return (points + 1) / 2, weights


def gauss_hermite(size: int, like: Tensor) -> Rule:
    """Points and weights for a standard normal variable."""
    return _like(_hermite(size), like)


def cubature(dim: int, like: Tensor) -> Rule:
    """Points (``C x D``) and weights for a standard normal vector.

    The rule has degree 9 in one dimension, 5 in two, and 3 in more, where it takes ``2 D`` points.
    """
    if dim == 1:
        points, weights = gauss_hermite(5, like)
        return points[:, None], weights
    if dim == 2:
        angles = np.arange(6) * math.pi / 3
        hexagon = 2 * np.stack([np.cos(angles), np.sin(angles)], -1)
        return _like((np.concatenate([hexagon, np.zeros((1, 2))]), np.array([1.0] * 6 + [6.0])), like)
    return _like((math.sqrt(dim) * np.concatenate([np.eye(dim), -np.eye(dim)]), np.ones(2 * dim)), like)


class SigmaPoints:
    """Cubature points (``... x C x D``) of Gaussians with means ``... x D``."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.unit, self.weights = cubature(mean.size(-1), mean)
        self.root = torch.linalg.cholesky(covariance)
        self.whiten = invert_lower(self.root)
        self.points = mean.unsqueeze(-2) + self.spread(self.root)

    def shifted(self, offset: Tensor) -> SigmaPoints:
        """The points of the same Gaussians with ``offset`` added to their means."""
        other = copy.copy(self)
        other.points = self.points + offset.unsqueeze(-2)
        return other

    def spread(self, matrix: Tensor) -> Tensor:
        """``matrix`` times each unit point."""
        return (matrix @ self.unit.mT).mT

    def average(self, values: Tensor) -> Tensor:
        """The expectation of a function from its values (``... x C x P``)."""
        return values.mT @ self.weights

    def slope(self, values: Tensor) -> Tensor:
        """The expected Jacobian with respect to the unit points (``... x P x D``), by Stein's lemma."""
        return values.mT @ (self.weights[:, None] * self.unit)

    def linearize(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The expected value and Jacobian: the best linear approximation under each Gaussian."""
        return self.average(values), self.slope(values) @ self.whiten

    def pull_back(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """From a function's gradients at the points, those of its expectation.

        :return: The gradient with respect to the mean, and twice that with respect to the covariance.
        """
        lower = (self.root.mT @ self.slope(gradients)).tril()
        return self.average(gradients), self.whiten.mT @ (lower + lower.tril(-1).mT) @ self.whiten


def lobatto_points(degree: int, like: Tensor) -> Tensor:
    """The ``degree + 1`` Chebyshev points of [0, 1], ends included."""
    return (1 - torch.cos(torch.arange(degree + 1).to(like) * math.pi / degree)) / 2


def lagrange_basis(degree: int, fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Values and slopes (``... x degree + 1``) of the polynomials that interpolate at :func:`lobatto_points`."""
    powers = torch.arange(degree + 1).to(fractions)
    coefficients = torch.linalg.inv((2 * lobatto_points(degree, fractions)[:, None] - 1) ** powers)
    centred = 2 * fractions[..., None] - 1
    return centred**powers @ coefficients, 2 * powers * centred ** (powers - 1).clamp_min(0) @ coefficients
