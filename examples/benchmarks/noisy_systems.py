"""Systems with known drift and diffusion, some with noise that is shared or depends on the state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ROWS, NOISE, SUBSTEPS = 3000, 0.05, 20


class System(NamedTuple):
    """``dx = drift(x) dt + diag(scale(x)) R dW``, where ``R R'`` has the given correlation off its diagonal."""

    drift: Callable[[np.ndarray], np.ndarray]
    scale: Callable[[np.ndarray], np.ndarray]
    start: tuple[float, ...]
    gap: float
    correlation: float = 0.0

    def root(self, x: np.ndarray) -> np.ndarray:
        """``G`` (``... x D x D``) at ``... x D`` states."""
        shared = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(len(self.start)))
        return np.broadcast_to(self.scale(x), x.shape)[..., None] * shared


def _van_der_pol(x: np.ndarray) -> np.ndarray:
    return np.stack([x[..., 1], (1 - x[..., 0] ** 2) * x[..., 1] - x[..., 0]], -1)


def _toggle(x: np.ndarray) -> np.ndarray:
    return 2.5 / (1 + x[..., ::-1] ** 2) - x


def _disc(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.clip(0.3 - 0.25 * (x**2).sum(-1, keepdims=True), 0, None))


def _second_sets_first(x: np.ndarray) -> np.ndarray:
    return np.stack([0.5 * np.exp(0.8 * np.tanh(2 * x[..., 1])), 0.6 + 0 * x[..., 0]], -1)


CHAIN = np.array([[-1.0, 0.0, 0.6], [0.8, -0.7, 0.0], [0.0, -0.9, -0.8]])
SYSTEMS = {
    "double well": System(lambda x: x - x**3, lambda x: 0.7, (1.0,), 0.1),
    "double well, noise grows": System(lambda x: x - x**3, lambda x: 0.5 * np.sqrt(1 + x**2), (1.0,), 0.1),
    "square-root noise": System(lambda x: 1 - 0.5 * x, lambda x: 0.6 * np.sqrt(np.abs(x)), (2.0,), 0.15),
    "noise fades outward": System(lambda x: -0.2 * x, _disc, (0.1, 0.1), 0.12),
    "one sets another's noise": System(
        lambda x: x @ np.array([[-1.0, -0.3], [0.5, -0.5]]), _second_sets_first, (0.0, 0.0), 0.1
    ),
    "Van der Pol": System(_van_der_pol, lambda x: np.array([0.3, 0.5]), (2.0, 0.0), 0.1),
    "toggle switch, shared shocks": System(_toggle, lambda x: 0.4, (2.0, 0.5), 0.15, 0.6),
    "three in a ring, noise grows": System(
        lambda x: x @ CHAIN.T, lambda x: 0.5 * np.sqrt(1 + 0.7 * x**2), (0.0,) * 3, 0.1
    ),
}


def simulate(system: System, seed: int, rows: int = ROWS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Irregular times, the states there, and those with noise of ``NOISE`` times their spread."""
    rng = np.random.default_rng(seed)
    gaps, x, states = system.gap * rng.uniform(0.3, 1.7, rows), np.array(system.start), []
    for step in gaps / SUBSTEPS:
        for kick in rng.normal(0, step**0.5, (SUBSTEPS, len(x))):
            x = x + system.drift(x) * step + system.root(x) @ kick
        states.append(x)
    return gaps.cumsum(), np.array(states), rng.normal(states, NOISE * np.std(states, 0))
