"""Scans against plain loops, and the Kalman filter against one dense Gaussian and finite differences."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_sde.numerics.kalman import Chain, Changes, Kalman
from gpytorch_sde.numerics.scans import Recursion, riccati
from gpytorch_sde.numerics.stacks import from_batch, to_batch


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def gram(count, dim, rank):
    root = randn(count, dim, rank)
    return root @ root.mT


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("dim", [1, 3])
def test_scans_equal_loops(count, dim):
    flow, forcing = 0.6 * randn(count, dim, dim), randn(count, dim, 2)
    noise, information = gram(count, dim, 1), gram(count, dim, 1)
    vector, covariance, predicted = torch.zeros_like(forcing[0]), 0 * noise[0], 0 * noise[0]
    steps = []
    for i in range(count):
        vector, covariance = flow[i] @ vector + forcing[i], flow[i] @ covariance @ flow[i].T + noise[i]
        updated = torch.linalg.solve(torch.eye(dim) + predicted @ information[i], predicted)
        predicted = flow[i] @ updated @ flow[i].T + noise[i]
        steps.append((vector, covariance, predicted))
    recursion = Recursion(from_batch(flow))
    found = (
        recursion.vectors(from_batch(forcing)),
        recursion.covariances(from_batch(noise)[:, :, None])[:, :, 0],
        riccati(*map(from_batch, (flow, noise, information))),
    )
    assert_close([to_batch(part) for part in found], [torch.stack(part) for part in zip(*steps, strict=True)])


def two_records(channels, count=7, dim=2):
    """A chain whose second record starts at step 4, with a missing value and a missing row."""
    flow, slope, values = 0.7 * randn(dim, dim, count), randn(channels, dim, count), randn(channels, count)
    flow[..., [0, 4]] = 0
    slope[0, :, 1] = values[0, 1] = slope[..., 2] = values[:, 2] = 0
    return Chain(flow, randn(dim, count), from_batch(gram(count, dim, 3)), slope, values)


def dense(chain, variance=1.0):
    """The mean and covariance of all states, the matrix that emits them, and the covariance of all values."""
    flow, noise, slope = (torch.block_diag(*to_batch(part)) for part in (chain.flow, chain.noise, chain.slope))
    response = torch.linalg.inv(torch.eye(len(flow)) - flow.roll(-len(chain.flow), 1))
    covariance = response @ noise @ response.T
    among_values = slope @ covariance @ slope.T + torch.diag((variance * torch.ones_like(chain.values)).T.flatten())
    return response @ chain.shift.T.flatten(), covariance, slope, among_values


@pytest.mark.parametrize("channels", [1, 5])
def test_the_filter_and_smoother_equal_dense_conditioning(channels):
    chain = two_records(channels)
    mean, covariance, slope, among_values = dense(chain)
    values, steps = chain.values.T.flatten(), torch.arange(7)

    def given(count):
        seen = slice(count * channels)
        gain = torch.linalg.solve(among_values[seen, seen], slope[seen] @ covariance).T
        moved = mean + gain @ (values - slope @ mean)[seen]
        return moved.view(7, 2), (covariance - gain @ slope[seen] @ covariance).view(7, 2, 7, 2)

    collapsed, left_over = chain.collapsed()
    kalman = Kalman(collapsed)
    evidence = MultivariateNormal(slope @ mean, among_values).log_prob(values)
    assert_close((kalman.log_densities - left_over / 2).sum(), evidence + len(values) * math.log(2 * math.pi) / 2)
    for step in range(7):
        filtered, blocks = given(step + 1)
        assert_close((kalman.mean[:, step], kalman.covariance[..., step]), (filtered[step], blocks[step, :, step]))
    smoothed, (expected, blocks) = kalman.smooth(), given(7)
    assert_close((smoothed.mean.T, to_batch(smoothed.covariance)), (expected, blocks[steps, :, steps]))
    assert_close(to_batch(smoothed.gain)[:-1] @ to_batch(smoothed.covariance)[1:], blocks[steps[:-1], :, steps[1:]])


@pytest.mark.parametrize("moves_slope", [True, False])
def test_score_and_information_equal_finite_differences(moves_slope):
    chain, step = two_records(3), 1e-6
    noise = randn(2, 2, 2, 7)
    changes = Changes(
        randn(2, 2, 2, 7) * (chain.flow != 0)[:, :, None],
        randn(2, 4, 7),
        noise + noise.transpose(0, 1),
        randn(3, 2, 2, 7) if moves_slope else None,
        randn(3, 4, 7),
        randn(3, 2, 7),
    )

    def predictions(parameters):
        """The log-likelihood, and each step's innovation and its covariance."""
        *parts, variance = (
            own if change is None else own + parameters[: change.size(-2)] @ change
            for own, change in zip((*chain, 1.0), changes, strict=True)
        )
        moved = Chain(*parts)
        mean, _, slope, among_values = dense(moved, variance)
        errors, root = moved.values.T.flatten() - slope @ mean, torch.linalg.cholesky(among_values)
        blocks = to_batch(root.view(7, 3, 7, 3).diagonal(dim1=0, dim2=2))
        innovations = blocks @ torch.linalg.solve(root, errors).view(7, 3, 1)
        return MultivariateNormal(0 * errors, among_values).log_prob(errors), innovations, blocks @ blocks.mT

    differences = [
        [(after - before) / (2 * step) for after, before in zip(predictions(move), predictions(-move), strict=True)]
        for move in step * torch.eye(4, dtype=torch.float64)
    ]
    score, innovations, covariances = (torch.stack(part) for part in zip(*differences, strict=True))
    precision = predictions(torch.zeros(4, dtype=torch.float64))[2].inverse()
    relative = precision @ covariances
    information = torch.einsum("anpi,bnpi->ab", innovations, precision @ innovations)
    information += torch.einsum("anpq,bnqp->ab", relative, relative) / 2
    assert_close(Kalman(chain).score_and_information(changes), (score, information), rtol=1e-6, atol=1e-6)
