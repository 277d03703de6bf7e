"""The forecast integrator with noise, against the Fokker-Planck equation and exact Gaussian laws."""

import numpy as np
import pytest
import torch
from known_models import double_well, known_model
from scipy.linalg import expm
from torch.testing import assert_close

from gpytorch_sde.numerics.quadrature import gauss_hermite
from gpytorch_sde.prediction.integrator import Integrator, Scheme

DIFFUSION = 0.6


def exact_expectation(function, start, duration):
    """``E function(x)`` in the double well, from the backward equation in a Fourier basis on [-4, 4)."""
    grid = np.arange(-64, 64) / 16
    waves = 2j * np.pi * np.fft.fftfreq(len(grid), 1 / 16)[:, None]
    first, second = (np.fft.ifft(waves**k * np.fft.fft(np.eye(len(grid)), axis=0), axis=0).real for k in (1, 2))
    window = np.exp(-((grid / 3.2) ** 16))  # makes both periodic, far beyond where paths go
    generator = (double_well(grid) * window)[:, None] * first + DIFFUSION**2 / 2 * second
    return (expm(duration * generator) @ (function(grid) * window))[grid == start].item()


def scheme_expectation(function, start, duration, steps):
    """The same under the scheme. Its noise is integrated by quadrature, and each step is read off a Chebyshev grid."""
    jacobian = torch.tensor([[-0.5]], dtype=torch.float64)
    scheme = Scheme.of(jacobian, jacobian.new_tensor([[DIFFUSION**2]]), jacobian.new_tensor([duration / steps]))
    grid = 2.5 * np.polynomial.chebyshev.chebpts1(40)
    unit, weights = gauss_hermite(7, jacobian)
    x, early, late = (part.reshape(1, 1, -1) for part in torch.meshgrid(torch.tensor(grid), unit, unit, indexing="ij"))
    middle = scheme.half_root * early
    end = scheme.half_flow * middle + scheme.half_root * late
    moved, _ = scheme.step(lambda x, stage: double_well(x) - jacobian * x, x, middle, end)
    values = function(grid)
    for _ in range(steps):
        interpolant = np.polynomial.Chebyshev.fit(grid, values, 39, [-2.5, 2.5])
        values = interpolant(moved.view(40, -1).clamp(-2.5, 2.5).numpy()) @ weights.outer(weights).flatten().numpy()
    return np.polynomial.Chebyshev.fit(grid, values, 39, [-2.5, 2.5])(start)


def test_the_weak_order_with_noise_is_two():
    """The order is read from successive differences, since the errors soon fall below the oracle's own of 3e-7."""
    means = np.array([scheme_expectation(lambda x: x, 0.5, 1.0, steps) for steps in (32, 64, 128, 256)])
    changes = np.diff(means)
    assert np.log2(changes[:-1] / changes[1:]) == pytest.approx([2, 2], abs=0.15)
    assert means[-1] == pytest.approx(exact_expectation(lambda x: x, 0.5, 1.0), abs=1e-6)
    exact = exact_expectation(np.square, 0.5, 1.0)
    for steps in (4, 16, 64):
        assert scheme_expectation(np.square, 0.5, 1.0, steps) == pytest.approx(exact, abs=0.02 / steps**2)


def test_a_rejected_step_keeps_its_noise(monkeypatch):
    """With a linear drift the end of a step is exact, so halving it must end where the rejected step did."""
    model, attempt, ends = known_model(lambda x: -x, 2, stddev=1e-6), Integrator._try, []

    def rejecting(self, scheme, x, begin, share, middle, end):
        moved, _ = attempt(self, scheme, x, begin, share, middle, end)
        ends.append(moved)
        return moved, 10.0 if share > 0.2 else 0.5

    monkeypatch.setattr(Integrator, "_try", rejecting)
    model.simulate([1.0, -1.0], [0, 0.25], num_samples=16, seed=0)
    assert len(ends) > 8
    assert_close(ends[-1], ends[0], rtol=0, atol=1e-5)


def test_rejecting_loud_steps_does_not_make_paths_quiet(monkeypatch):
    """One path decides alone here, so new noise after a rejection would nearly halve its variance."""
    attempt, verdicts = Integrator._try, []

    def rejecting(self, scheme, x, begin, share, middle, end):
        moved, _ = attempt(self, scheme, x, begin, share, middle, end)
        verdicts.append(bool(share == 1 and end[0, 0, 0].abs() > scheme.half_root[0, 0, 0]))
        self.longest = np.inf
        return moved, 10.0 if verdicts[-1] else 0.0

    monkeypatch.setattr(Integrator, "_try", rejecting)
    model, step, count = known_model(lambda x: -x, 1, diffusion=DIFFUSION), 0.25, 250
    path = model.simulate([0.0], step * torch.arange(count + 1), num_samples=2, seed=0).states[0, :, 0]
    kicks = (path[1:] - np.exp(-step) * path[:-1]) / (DIFFUSION * np.sqrt(-np.expm1(-2 * step) / 2))
    assert sum(verdicts) > count / 3
    assert float(kicks.square().mean()) == pytest.approx(1, abs=3 * np.sqrt(2 / count))


def test_paths_in_a_double_well_have_the_exact_moments():
    model = known_model(double_well, 1, diffusion=DIFFUSION)
    ends = model.simulate([0.5], [0, 3.0], num_samples=10_000, seed=0).states[:, -1, 0]
    for power in (1, 2, 4):
        error = float((ends**power).std()) / 5000**0.5  # paths come in mirrored pairs
        exact = exact_expectation(lambda x, power=power: x**power, 0.5, 3.0)
        assert float((ends**power).mean()) == pytest.approx(exact, abs=3 * error)
