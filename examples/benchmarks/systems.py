"""Simulated stochastic systems whose drift, diffusion and observation noise are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Lorenz(NamedTuple):
    """
    Lorenz-63 trajectories on one grid of 41 times. Everything but ``center`` and ``scale`` is standardised.

    Values and states are ``trajectories x 41 x 3``, and values are NaN at the unobserved times. ``diffusion``
    and ``noise_std`` are standard deviations, one a state. A raw state is ``center + scale * state``.
    """

    times: np.ndarray
    values: np.ndarray
    states: np.ndarray
    test_values: np.ndarray
    test_states: np.ndarray
    diffusion: np.ndarray
    noise_std: np.ndarray
    center: np.ndarray
    scale: np.ndarray

    def drift(self, states: np.ndarray) -> np.ndarray:
        """The true drift at ``... x 3`` states."""
        return _lorenz_drift(self.center + self.scale * states) / self.scale

    def drift_rmse(self, predicted: np.ndarray) -> float:
        """
        The error of a learned drift over every component at all 41 states of the test trajectories.

        :param predicted: The drift at ``test_states``, in their shape or flattened to ``-1 x 3``.
        """
        predicted, truth = np.asarray(predicted), self.drift(self.test_states)
        if predicted.shape not in (truth.shape, (truth.size // 3, 3)):
            raise ValueError(f"Expected the drift at test_states, {truth.shape}, got {predicted.shape}.")
        return float(np.sqrt(np.mean((predicted.reshape(truth.shape) - truth) ** 2)))


class Simulation(NamedTuple):
    """
    One record at irregular times, in raw units.

    ``values`` (``n x p``) are the first ``p`` of the ``states`` (``n x d``) plus noise. ``controls``
    (``n x 1``, or None) are held until the next row. ``drift`` takes ``... x d`` states, and ``... x 1``
    controls if there are any. ``diffusion`` (``d``) and ``noise_std`` (``p``) are standard deviations.
    """

    times: np.ndarray
    values: np.ndarray
    controls: np.ndarray | None
    states: np.ndarray
    drift: Callable[..., np.ndarray]
    diffusion: np.ndarray
    noise_std: np.ndarray


def _lorenz_drift(states: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(states, -1, 0)
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)


def _double_well_drift(states: np.ndarray) -> np.ndarray:
    return states - states**3


def _oscillator_drift(states: np.ndarray) -> np.ndarray:
    return states @ np.array([[0.0, -1.0], [1.0, -0.5]])


def _van_der_pol_drift(states: np.ndarray) -> np.ndarray:
    x, v = states[..., :1], states[..., 1:]
    return np.concatenate([v, (1 - x**2) * v - x], axis=-1)


def _duffing_drift(states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    x, v = states[..., :1], states[..., 1:]
    return np.concatenate([v, controls - 0.5 * v - x - 0.5 * x**3], axis=-1)


def lorenz(seed: int = 0, num_train: int = 1024, num_test: int = 256, substeps: int = 250) -> Lorenz:
    """
    The paper's Lorenz-63 experiment, from x0 ~ N(0, I), by Euler-Maruyama with a step of 0.025 / ``substeps``.

    Each trajectory is observed at 9 of the 17 grid times in a randomly placed window of length 0.4. The mean
    and standard deviation of all training states standardise both sets.
    """
    rng = np.random.default_rng(seed)
    diffusion, noise_std, window, observed = 0.15, 0.01, 17, 9
    count, times = num_train + num_test, np.linspace(0, 1, 41)
    step = times[1] / substeps

    states = np.empty((count, len(times), 3))
    states[:, 0] = x = rng.standard_normal((count, 3))
    for k in range(1, len(times)):
        for kick in rng.normal(0, diffusion * np.sqrt(step), (substeps, count, 3)):
            x = x + step * _lorenz_drift(x) + kick
        states[:, k] = x

    rows = np.arange(count)[:, None]
    starts = rng.integers(len(times) - window + 1, size=(count, 1))
    kept = starts + rng.random((count, window)).argsort(axis=1)[:, :observed]
    values = np.full_like(states, np.nan)
    values[rows, kept] = rng.normal(states[rows, kept], noise_std)

    center, scale = states[:num_train].mean((0, 1)), states[:num_train].std((0, 1))
    values, states = (values - center) / scale, (states - center) / scale
    return Lorenz(
        times=times,
        values=values[:num_train],
        states=states[:num_train],
        test_values=values[num_train:],
        test_states=states[num_train:],
        diffusion=diffusion / scale,
        noise_std=noise_std / scale,
        center=center,
        scale=scale,
    )


def _simulate(
    rng: np.random.Generator,
    drift: Callable[..., np.ndarray],
    start: list[float],
    diffusion: list[float],
    noise_std: list[float],
    count: int,
    mean_gap: float,
    controls: np.ndarray | None = None,
) -> Simulation:
    """Integrate by Heun's method, in steps of at most 0.02, and observe after exponential gaps."""
    # The short gaps are what tells observation noise from diffusion. The floor keeps the times distinct.
    gaps = mean_gap * (0.05 + rng.exponential(0.95, count - 1))
    states = np.empty((count, len(start)))
    states[0] = x = np.array(start)
    for k, gap in enumerate(gaps):
        held = () if controls is None else (controls[k],)
        substeps = int(np.ceil(gap / 0.02))
        step = gap / substeps
        for kick in np.sqrt(step) * rng.normal(0, diffusion, (substeps, len(start))):
            slope = drift(x, *held)
            x = x + step / 2 * (slope + drift(x + step * slope + kick, *held)) + kick
        states[k + 1] = x
    times = np.concatenate([[0.0], np.cumsum(gaps)])
    values = rng.normal(states[:, : len(noise_std)], noise_std)
    return Simulation(times, values, controls, states, drift, np.array(diffusion), np.array(noise_std))


def double_well(seed: int = 0) -> Simulation:
    """dx = (x - x^3) dt + 0.6 dW, with wells at -1 and 1. 1,000 observations with noise 0.15."""
    rng = np.random.default_rng(seed)
    return _simulate(rng, _double_well_drift, [1.0], [0.6], [0.15], count=1000, mean_gap=0.25)


def damped_oscillator(seed: int = 0, count: int = 800) -> Simulation:
    """x'' = -x'/2 - x, which is linear. Position and velocity are observed with noise 0.15."""
    rng = np.random.default_rng(seed)
    return _simulate(rng, _oscillator_drift, [2.0, 0.0], [0.3, 0.3], [0.15, 0.15], count, mean_gap=0.3)


def van_der_pol(seed: int = 0, count: int = 800) -> Simulation:
    """x'' = (1 - x^2) x' - x, a limit cycle. Position and velocity are observed with noise 0.15."""
    rng = np.random.default_rng(seed)
    return _simulate(rng, _van_der_pol_drift, [2.0, 0.0], [0.3, 0.3], [0.15, 0.15], count, mean_gap=0.3)


def _flow(rates: Callable[..., tuple[np.ndarray, ...]]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda states: np.stack(rates(*np.moveaxis(states, -1, 0)), -1)


# Name -> the drift, slowed to a period of about six, a state on the attractor, and the states' typical spread.
FLOWS = {
    "rossler": (_flow(lambda x, y, z: (-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7))), [5.0, 0.0, 0.0], 4.0),
    "sprott_b": (_flow(lambda x, y, z: (y * z, x - y, 1 - x * y)), [1.0, 0.5, 0.5], 1.3),
    "thomas": (lambda states: 3 * (np.sin(np.roll(states, -1, -1)) - 0.18 * states), [1.0, 0.0, 2.0], 2.0),
    "halvorsen": (
        lambda x: (-1.4 * x - 4 * np.roll(x, -1, -1) - 4 * np.roll(x, -2, -1) - np.roll(x, -1, -1) ** 2) / 4,
        [-5.0, 0.0, 0.0],
        4.0,
    ),
}


def chaotic_flow(name: str, seed: int = 0) -> Simulation:
    """1,000 observations of one of ``FLOWS``. The diffusion is 1% of the states' spread, and the noise 2%."""
    drift, start, spread = FLOWS[name]
    return _simulate(np.random.default_rng(seed), drift, start, [0.01 * spread] * 3, [0.02 * spread] * 3, 1000, 0.2)


def hidden_chain(states: int, seed: int = 0) -> Simulation:
    """600 observations of the first of some linear states: a relaxation, an oscillator, or both in series."""
    jacobian = np.array([[-0.1, 1.0, 0.0], [-1.0, -0.1, 1.0], [0.0, 0.0, -0.15]])[:states, :states]
    rng = np.random.default_rng(seed)
    return _simulate(rng, lambda x: x @ jacobian.T, [0.0] * states, [0.3] * states, [0.1], 600, 0.5)


def forced_duffing(seed: int = 0) -> Simulation:
    """
    x'' = u - x'/2 - x - x^3/2. 1,500 observations of the position alone, with noise 0.05.

    The input is drawn afresh from N(0, 1) at every fifth observation. Of the diffusion, the position's does
    not depend on how a model represents the hidden state; compare the velocity's only in these coordinates.
    """
    rng = np.random.default_rng(seed)
    controls = np.repeat(rng.standard_normal((300, 1)), 5, axis=0)
    return _simulate(rng, _duffing_drift, [0.0, 0.0], [0.3, 0.8], [0.05], count=1500, mean_gap=0.28, controls=controls)


class Panel(NamedTuple):
    """
    Records of one system, each at irregular times of its own.

    ``times`` is ``records x n``. ``states``, ``values`` and ``controls`` are ``records x n x ...`` and otherwise as in
    a :class:`Simulation`.
    """

    times: np.ndarray
    values: np.ndarray
    controls: np.ndarray | None
    states: np.ndarray
    drift: Callable[..., np.ndarray]


class PanelDesign(NamedTuple):
    """A system and how it is observed. Records start anywhere in the box from ``low`` to ``high``."""

    drift: Callable[..., np.ndarray]
    low: list[float]
    high: list[float]
    diffusion: list[float]
    noise_std: list[float]
    mean_gap: float
    forced: bool = False


def _pendulum_drift(states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    angle, speed = states[..., :1], states[..., 1:]
    return np.concatenate([speed, controls - 0.4 * speed - 2 * np.sin(angle)], axis=-1)


def _reactor_drift(states: np.ndarray, controls: np.ndarray) -> np.ndarray:
    product, feed = states[..., :1], states[..., 1:]
    return np.concatenate([1.5 * np.tanh(feed) - 0.7 * product, controls - 0.8 * feed - 0.5 * product], axis=-1)


_brusselator = _flow(lambda x, y: (1 + x * x * y - 3.5 * x, 2.5 * x - x * x * y))
_predator_prey = _flow(lambda x, y: (x * (1.2 - 0.1 * x - y), y * (0.8 * x - 1)))
_fitzhugh_nagumo = _flow(lambda v, w: (2 * (v - v**3 / 3 - w + 0.5), 0.4 * (v + 0.7 - 0.8 * w)))
_toggle_switch = _flow(lambda x, y: (3 / (1 + y * y) - x, 3 / (1 + x * x) - y))

PANELS = {
    "double well": PanelDesign(_double_well_drift, [-2], [2], [0.3], [0.1], 0.15),
    "Brusselator": PanelDesign(_brusselator, [0.3, 0.5], [2.5, 3.5], [0.05, 0.05], [0.05, 0.05], 0.2),
    "Van der Pol": PanelDesign(_van_der_pol_drift, [-2, -2], [2, 2], [0.2, 0.2], [0.15, 0.15], 0.25),
    "predator and prey": PanelDesign(_predator_prey, [0.5, 0.5], [2.5, 2.0], [0.03, 0.03], [0.06, 0.06], 0.3),
    "Sprott B": PanelDesign(FLOWS["sprott_b"][0], [-1.5] * 3, [1.5] * 3, [0.05] * 3, [0.08] * 3, 0.2),
    "FitzHugh-Nagumo": PanelDesign(_fitzhugh_nagumo, [-2, -0.5], [2, 1.5], [0.15, 0.05], [0.1, 0.05], 0.3),
    "toggle switch": PanelDesign(_toggle_switch, [0, 0], [3.5, 3.5], [0.1, 0.1], [0.08, 0.08], 0.15),
    "pendulum": PanelDesign(_pendulum_drift, [-1, -1], [1, 1], [0.01, 0.03], [0.03], 0.25, forced=True),
    "Duffing": PanelDesign(_duffing_drift, [-1, -1], [1, 1], [0.01, 0.03], [0.03], 0.25, forced=True),
    "reactor": PanelDesign(_reactor_drift, [-1, -1], [1, 1], [0.02, 0.02], [0.03], 0.3, forced=True),
}


def panel(name: str, seed: int = 0, records: int = 96, rows: int = 28) -> Panel:
    """Records of one of ``PANELS``. An input is drawn afresh from N(0, 0.7^2) at every fourth row."""
    design, rng, runs = PANELS[name], np.random.default_rng(seed), []
    for _ in range(records):
        controls = np.repeat(rng.normal(0, 0.7, (rows, 1)), 4, axis=0)[:rows] if design.forced else None
        start = list(rng.uniform(design.low, design.high))
        runs.append(
            _simulate(rng, design.drift, start, design.diffusion, design.noise_std, rows, design.mean_gap, controls)
        )
    times, values, controls, states = (np.array(part) for part in list(zip(*runs, strict=True))[:4])
    return Panel(times, values, controls if design.forced else None, states, design.drift)
