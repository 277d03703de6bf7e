import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.interpolate import CubicSpline
from scipy.linalg import expm, solve_continuous_lyapunov

from gpytorch_sde.data.controls import ControlPath
from gpytorch_sde.data.timeline import Timeline
from gpytorch_sde.numerics.forms import linear_and_quadratic
from gpytorch_sde.numerics.linalg import gaussian_kl, solve_lyapunov, spectral_radius
from gpytorch_sde.numerics.linear_sde import transitions
from gpytorch_sde.numerics.quadrature import SigmaPoints, cubature
from gpytorch_sde.numerics.tridiagonal import BlockTridiagonal


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def positive_definite(*shape):
    root = randn(*shape, shape[-1])
    return root @ root.mT + torch.eye(shape[-1])


@pytest.mark.parametrize(("size", "dim"), [(1, 3), (2, 1), (17, 4), (64, 3), (65, 2), (130, 1), (7, 40)])
def test_cyclic_reduction_equals_the_dense_inverse(size, dim):
    diagonal, lower = positive_definite(size, dim) + 6 * dim**0.5 * torch.eye(dim), randn(size - 1, dim, dim)
    dense = torch.block_diag(*diagonal).view(size, dim, size, dim)
    for i, block in enumerate(lower):
        dense[i + 1, :, i], dense[i, :, i + 1] = block, block.T
    inverse = torch.linalg.inv(dense.view(size * dim, -1))
    rhs, factor = randn(size, dim, 3), BlockTridiagonal(diagonal, lower)
    flat = rhs.flatten(0, 1)
    torch.testing.assert_close(factor.solve(rhs).flatten(0, 1), inverse @ flat)
    torch.testing.assert_close(factor.quadratic_form(rhs), flat.T @ inverse @ flat)
    blocks, index = inverse.reshape(size, dim, size, dim), torch.arange(size)
    torch.testing.assert_close(factor.inverse_blocks(), (blocks[index, :, index], blocks[index[1:], :, index[:-1]]))


@pytest.mark.parametrize(
    "matrix",
    [[[0, 1], [-4, -0.5]], [[-2000, 1], [0, -0.1]], [[0, 1], [0, 0]], [[0, 1e3], [-1e-3, 0]], [[0.5, 0], [3, 0.2]]],
    ids=["oscillator", "stiff", "integrators", "badly scaled", "growing"],
)
@pytest.mark.parametrize("duration", [1e-6, 0.3, 7.0])
def test_transitions_equal_the_exponential_and_its_integral(matrix, duration):
    matrix, noise = np.array(matrix, dtype=float), np.array([[0.04, 0.01], [0.01, 0.36]])
    arguments = matrix[None], noise, np.array([duration]), np.array([0.3, 1.0])
    flows, covariances = (part[0].numpy() for part in transitions(*map(torch.tensor, arguments)))
    for time, flow, covariance in zip((0.3 * duration, duration), flows, covariances, strict=True):
        expected = quad_vec(
            lambda t: expm(matrix * t) @ noise @ expm(matrix * t).T, 0, time, points=time * np.logspace(-5, -1, 5)
        )[0]
        np.testing.assert_allclose(flow, expm(matrix * time), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(covariance, expected, rtol=1e-7)


def test_spectral_radius_is_a_close_upper_bound():
    matrices = randn(200, 4, 4)
    ratio = spectral_radius(matrices) / torch.linalg.eigvals(matrices).abs().amax(-1)
    assert ratio.min() > 1 - 1e-12
    assert ratio.max() < 1.3


@pytest.mark.parametrize("repeated", [False, True])
def test_lyapunov_solve_and_its_gradient(repeated):
    matrix = 2 * torch.eye(3, dtype=torch.float64) if repeated else positive_definite(3)
    rhs = positive_definite(3)
    np.testing.assert_allclose(solve_lyapunov(matrix, rhs), solve_continuous_lyapunov(matrix, rhs), atol=1e-12)
    assert torch.autograd.gradcheck(
        lambda s, r: solve_lyapunov((s + s.T) / 2, r), (matrix.requires_grad_(), rhs.requires_grad_())
    )


def test_fused_forms_have_the_right_gradient():
    def forms(cross, whiten, weights, matrix):
        return linear_and_quadratic(cross, whiten.triu(), weights, matrix)

    arguments = randn(2, 5, 3), positive_definite(2, 3), randn(2, 3, 2), randn(2, 3, 3)
    assert torch.autograd.gradcheck(forms, [argument.requires_grad_() for argument in arguments])


def test_gaussian_kl_equals_torchs():
    mean, other, covariance, root = (
        randn(4, 3),
        randn(3),
        positive_definite(4, 3),
        torch.linalg.cholesky(positive_definite(3)),
    )
    normal = torch.distributions.MultivariateNormal
    expected = torch.distributions.kl_divergence(normal(mean, covariance), normal(other, scale_tril=root))
    torch.testing.assert_close(gaussian_kl(mean, covariance, other, root), expected)


@pytest.mark.parametrize(("dim", "degree"), [(1, 9), (2, 5), (3, 3), (6, 3)])
def test_cubature_is_exact_to_its_degree(dim, degree):
    points, weights = cubature(dim, randn(1))
    direction = torch.nn.functional.normalize(randn(dim), dim=0)
    for power in range(degree + 1):
        expected = 0 if power % 2 else math.prod(range(1, power, 2))
        assert float(weights @ (points @ direction) ** power) == pytest.approx(expected, abs=1e-10)


def test_pulled_back_gradients_equal_autograds():
    mean, covariance = randn(5, 3).requires_grad_(), positive_definite(5, 3).requires_grad_()
    sigma = SigmaPoints(mean, covariance)
    values = sigma.points.sin().prod(-1)
    (at_points,) = torch.autograd.grad(values.sum(), sigma.points, retain_graph=True)
    by_mean, by_covariance = torch.autograd.grad((values @ sigma.weights).sum(), (mean, covariance))
    torch.testing.assert_close(sigma.pull_back(at_points), (by_mean, 2 * by_covariance))


@pytest.mark.parametrize("kind", ["hold", "linear", "cubic"])
def test_controls_between_samples_equal_scipys_for_each_record(kind):
    clocks = [torch.rand(count, dtype=torch.float64).cumsum(0) for count in (90, 1, 2, 6)]
    values = [randn(len(clock), 1) for clock in clocks]
    owner = torch.repeat_interleave(torch.tensor([len(clock) for clock in clocks]))
    path = ControlPath(Timeline(torch.cat(clocks), owner), torch.cat(values), kind)
    for record, (clock, value) in enumerate(zip(clocks, values, strict=True)):
        times = torch.cat([clock, torch.linspace(-1, float(clock[-1]) + 1, 50, dtype=torch.float64)])
        inside = times.clamp(clock[0], clock[-1])
        if kind == "hold" or len(clock) == 1:
            expected = value[torch.searchsorted(clock, inside, right=True) - 1, 0]
        elif kind == "linear":
            expected = np.interp(inside, clock, value[:, 0])
        else:
            expected = CubicSpline(clock, value[:, 0], bc_type="natural")(inside)
        np.testing.assert_allclose(path(times, torch.full((len(times),), record))[:, 0], expected, atol=1e-7)
