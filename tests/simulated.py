"""Records of known systems, for the tests of the fit."""

import numpy as np
import torch

from gpytorch_sde import fit_gpsde


def fit(series, *arguments, **options):
    return fit_gpsde(series, *arguments, progress=False, **options)


def simulate(drift, start, diffusion, times, rng, controls=None):
    """Euler steps of at most 0.01. The diffusion may be a function of the state."""
    states = [np.array(start, dtype=float)]
    for index, gap in enumerate(np.diff(times)):
        x, steps = states[-1], int(np.ceil(gap / 0.01))
        for kick in rng.normal(0, np.sqrt(gap / steps), (steps, *x.shape)):
            pull = drift(x) if controls is None else drift(x, controls[index])
            x = x + gap / steps * pull + (diffusion(x) if callable(diffusion) else diffusion) * kick
        states.append(x)
    return np.array(states)


def relaxation(times, rate, spread, rng, targets=0.0, start=None):
    """An exact Ornstein-Uhlenbeck path of this stationary spread, which heads for each target until the next time."""
    targets = np.broadcast_to(targets, times.shape)
    states = np.full(len(times), targets[0] + spread * rng.normal() if start is None else start)
    for index, kept in enumerate(np.exp(-rate * np.diff(times))):
        offset = kept * (states[index] - targets[index]) + spread * np.sqrt(1 - kept**2) * rng.normal()
        states[index + 1] = targets[index] + offset
    return states


def uneven_times(count, rng, gap=1.0):
    return gap * np.cumsum(rng.uniform(0.4, 1.6, count))


def spring(count, seed=0, damping=0.6):
    """Times, positions and forces of a driven oscillator whose velocity is hidden."""
    rng = np.random.default_rng(seed)
    times, inputs = 0.4 * np.arange(count), np.repeat(rng.normal(size=count // 5), 5)
    states = simulate(lambda x, u: np.array([x[1], u - x[0] - damping * x[1]]), [0, 0], 0.03, times, rng, inputs)
    return times, rng.normal(states[:, 0], 0.05), inputs


def rms(errors):
    return float(torch.as_tensor(errors).square().mean().sqrt())
