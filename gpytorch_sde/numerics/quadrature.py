"""Rules for integrals over time and for Gaussian expectations."""

from __future__ import annotations

import copy
import math
from functools import cache

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from torch import Tensor

from .stacks import lower_triangle, mm, root_and_inverse, sandwich, t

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
    """``C`` cubature points (``D x C x n``) for each of a stack of Gaussians (``D x n`` and ``D x D x n``)."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.unit, self.weights = cubature(len(mean), mean)
        self.root, self.whiten = root_and_inverse(covariance)
        self.points = mean[:, None] + self.spread(self.root)
        self._moments = self.weights * torch.nn.functional.pad(self.unit.mT, (0, 0, 1, 0), value=1.0)

    def shifted(self, offset: Tensor) -> SigmaPoints:
        """The points of the same Gaussians with ``offset`` added to their means."""
        other = copy.copy(self)
        other.points = self.points + offset[:, None]
        return other

    def spread(self, matrix: Tensor) -> Tensor:
        """A ``P x D x n`` stack times each unit point (``P x C x n``)."""
        return self.unit.expand(len(matrix), -1, -1).bmm(matrix.contiguous())

    def project(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """From a function's values (``P x C x n``): its expectation, and its expected Jacobian in the unit points.

        The second (``P x D x n``) is the expectation of the function times the unit point, by Stein's lemma.
        """
        both = self._moments.expand(len(values), -1, -1).bmm(values)
        return both[:, 0], both[:, 1:]

    def linearize(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The expected value and Jacobian: the best linear approximation under each Gaussian."""
        average, slope = self.project(values)
        return average, mm(slope, self.whiten)

    def pull_back(self, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """From a function's gradients at the points, those of its expectation.

        :return: The gradient with respect to the mean, and twice that with respect to the covariance.
        """
        average, slope = self.project(gradients)
        product = mm(t(self.root), slope)
        return average, sandwich(t(self.whiten), lower_triangle(product) + t(lower_triangle(product, -1)))


def lobatto_points(degree: int, like: Tensor) -> Tensor:
    """The ``degree + 1`` Chebyshev points of [0, 1], ends included."""
    return (1 - torch.cos(torch.arange(degree + 1).to(like) * math.pi / degree)) / 2


def lagrange_basis(degree: int, fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Values and slopes (``... x degree + 1``) of the polynomials that interpolate at :func:`lobatto_points`."""
    powers = torch.arange(degree + 1).to(fractions)
    coefficients = torch.linalg.inv((2 * lobatto_points(degree, fractions)[:, None] - 1) ** powers)
    centred = 2 * fractions[..., None] - 1
    return centred**powers @ coefficients, 2 * powers * centred ** (powers - 1).clamp_min(0) @ coefficients


def monomial_fit(degree: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Points inside [0, 1], and the matrix that maps a polynomial's values there to its coefficients."""
    points = gauss_legendre(degree + 1, like)[0]
    return points, torch.linalg.inv(points[:, None] ** torch.arange(degree + 1).to(like))
