import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad, quad_vec
from scipy.interpolate import CubicSpline
from scipy.linalg import expm, solve_continuous_lyapunov

from gpytorch_sde.data.controls import ControlPath
from gpytorch_sde.data.timeline import Timeline
from gpytorch_sde.numerics import stacks
from gpytorch_sde.numerics.forms import linear_and_quadratic
from gpytorch_sde.numerics.linalg import gaussian_kl, solve_lyapunov, symmetric_root
from gpytorch_sde.numerics.linear_sde import discretize, transitions
from gpytorch_sde.numerics.quadrature import SigmaPoints, cubature
from gpytorch_sde.numerics.stacks import from_batch, to_batch
from gpytorch_sde.numerics.tilting import find_peak, tilted_rule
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
    rhs, factor = randn(size, dim, 3), BlockTridiagonal(from_batch(diagonal), from_batch(lower))
    flat = rhs.flatten(0, 1)
    torch.testing.assert_close(to_batch(factor.solve(from_batch(rhs))).flatten(0, 1), inverse @ flat)
    torch.testing.assert_close(factor.quadratic_form(from_batch(rhs)), flat.T @ inverse @ flat)
    blocks, index = inverse.reshape(size, dim, size, dim), torch.arange(size)
    found = tuple(map(to_batch, factor.inverse_blocks()))
    torch.testing.assert_close(found, (blocks[index, :, index], blocks[index[1:], :, index[:-1]]))


each_matrix = pytest.mark.parametrize(
    "matrix",
    [[[0, 1], [-4, -0.5]], [[-2000, 1], [0, -0.1]], [[0, 1], [0, 0]], [[0, 1e3], [-1e-3, 0]], [[0.5, 0], [3, 0.2]]],
    ids=["oscillator", "stiff", "integrators", "badly scaled", "growing"],
)


@each_matrix
@pytest.mark.parametrize("duration", [1e-6, 0.3, 7.0])
def test_transitions_equal_the_exponential_and_its_integral(matrix, duration):
    matrix, noise = np.array(matrix, dtype=float), np.array([[0.04, 0.01], [0.01, 0.36]])
    arguments = matrix[..., None], noise, np.array([duration]), np.array([0.3, 1.0])
    flows, covariances = (to_batch(part[..., 0]).numpy() for part in transitions(*map(torch.tensor, arguments)))
    for time, flow, covariance in zip((0.3 * duration, duration), flows, covariances, strict=True):
        expected = quad_vec(
            lambda t: expm(matrix * t) @ noise @ expm(matrix * t).T, 0, time, points=time * np.logspace(-5, -1, 5)
        )[0]
        np.testing.assert_allclose(flow, expm(matrix * time), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(covariance, expected, rtol=1e-7)


@each_matrix
def test_discretized_responses_equal_the_integrals_of_polynomial_inputs(matrix):
    matrix, noise, gain = np.array(matrix, dtype=float), np.array([[0.04, 0.01], [0.01, 0.36]]), np.array([[1.0], [-2]])
    durations = np.array([0.0, 1e-6, 0.3, 7.0])
    found = discretize(*map(torch.tensor, (matrix[None], gain[None], noise[None], durations)), 3)
    stacked = torch.cat([found.noise, *found.responses], 1)[:, :, 0]
    assert not stacked[..., 0].any()

    def rates(age, duration):
        flow = expm(matrix * age)
        return np.hstack([flow @ noise @ flow.T, flow @ gain * (1 - age / duration) ** np.arange(4)])

    for index, duration in enumerate(durations[1:], 1):
        expected = quad_vec(rates, 0, duration, args=(duration,), points=duration * np.logspace(-5, -1, 5))[0]
        np.testing.assert_allclose(found.flow[:, :, 0, index], expm(matrix * duration), rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(stacked[..., index], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("rows", "inner", "columns", "count"), [(2, 1, 3, 4), (2, 0, 3, 4), (2, 3, 4, 5), (2, 3, 4, 3000), (8, 8, 8, 200)]
)
def test_each_way_to_multiply_stacks_equals_matmul(rows, inner, columns, count):
    left, right = randn(1, count, rows, inner).requires_grad_(), randn(2, count, inner, columns).requires_grad_()
    found, expected = to_batch(stacks.mm(from_batch(left), from_batch(right))), left @ right
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value.sin().sum(), (left, right)) for value in (found, expected)))


@pytest.mark.parametrize("dim", [1, 4])
def test_factorisations_of_stacks_equal_torchs(dim):
    matrices, columns = positive_definite(6, dim), randn(6, dim, 2)
    stack, root = from_batch(matrices), torch.linalg.cholesky(matrices)
    for given in (stack, stack.clone().requires_grad_()):
        torch.testing.assert_close(tuple(map(to_batch, stacks.root_and_inverse(given))), (root, root.inverse()))
    torch.testing.assert_close(to_batch(stacks.whitened(stack, from_batch(columns))[1]), root.inverse() @ columns)
    with pytest.raises(torch.linalg.LinAlgError):
        stacks.root_and_inverse(-stack)

    basis, values = torch.linalg.qr(matrices).Q, randn(6, 1, dim)
    positive = basis * values.relu() @ basis.mT
    torch.testing.assert_close(to_batch(stacks.positive_part(from_batch(basis * values @ basis.mT))), positive)
    singular_root = to_batch(stacks.semidefinite_root(from_batch(positive)))
    torch.testing.assert_close(singular_root @ singular_root.mT, positive)


@pytest.mark.parametrize("repeated", [False, True])
def test_the_symmetric_root_and_its_gradient(repeated):
    matrix = 2 * torch.eye(3, dtype=torch.float64) if repeated else positive_definite(3)
    root = symmetric_root(matrix)
    torch.testing.assert_close((root @ root, root.T), (matrix, root))
    assert torch.autograd.gradcheck(lambda s: symmetric_root((s + s.T) / 2), matrix.requires_grad_())


@pytest.mark.parametrize("width", [1e-5, 0.1, 30.0])
@pytest.mark.parametrize("location", [0.4, -6.0, 30.0])
@pytest.mark.parametrize("tails", ["normal", "laplace", "student"])
def test_the_tilted_rule_integrates_narrow_and_distant_likelihoods(tails, location, width):
    shape = {"normal": lambda z: -(z**2) / 2, "laplace": lambda z: -abs(z), "student": lambda z: -2 * np.log1p(z**2)}

    def log_likelihood(x):
        return torch.as_tensor(shape[tails]((np.asarray(x) - location) / width))

    def log_prior(x):
        return -(x**2) / 2

    centre, scale = torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    peak = find_peak(log_likelihood, centre, scale)
    assert float(peak.location) == pytest.approx(location, abs=1e-3 * width)
    assert 0.4 * width < peak.width < 2 * width
    points, log_weights = tilted_rule(log_likelihood, log_prior, peak, centre, scale)
    found = float((log_likelihood(points) + log_prior(points) + log_weights).logsumexp(0))
    near = width * np.logspace(-1, 5, 7)
    breaks = np.concatenate([location - near, [location], location + near, np.arange(-12, 40, 4)]).clip(-19, 49)
    ratio = quad(lambda x: math.exp(log_likelihood(x) + log_prior(x) - found), -20, 50, points=breaks, limit=200)[0]
    assert ratio == pytest.approx(1, abs=0.02)


def test_spectral_radius_is_a_close_upper_bound():
    matrices = randn(200, 4, 4)
    ratio = stacks.spectral_radius(from_batch(matrices)) / torch.linalg.eigvals(matrices).abs().amax(-1)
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
        return linear_and_quadratic(cross, whiten.tril(), weights, (matrix + matrix.mT) / 2, whiten.tril() @ cross)

    arguments = cross, whiten, weights, matrix = randn(2, 3, 5), positive_definite(2, 3), randn(2, 2, 3), randn(2, 3, 3)
    features = whiten.tril() @ cross
    torch.testing.assert_close(forms(*arguments), (weights @ features, (matrix @ features * features).sum(1)))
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
    mean, covariance = randn(3, 5).requires_grad_(), from_batch(positive_definite(5, 3)).requires_grad_()
    sigma = SigmaPoints(mean, covariance)
    values = sigma.points.sin().prod(0)
    (at_points,) = torch.autograd.grad(values.sum(), sigma.points, retain_graph=True)
    by_mean, by_covariance = torch.autograd.grad((sigma.weights @ values).sum(), (mean, covariance))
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
