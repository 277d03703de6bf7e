"""
A latent neural SDE (Li, Wong, Chen and Duvenaud 2020) trained through torchsde: the speed benchmark's peer.

The settings were searched one or two at a time, in 28 runs of 12 to 65 s (under 12 minutes of one core).
No run was scored on the benchmark's test data, and the best settings for much longer runs may differ.

* Lorenz, by drift RMSE on a separate simulation (seed 100): learning rate 0.01 to 0.03; 1, 2 or 4 midpoint
  steps between grid times; width 64 or 128; windows of 3 (in batches of 256), 5, 9 or 17 grid times; KL
  weights annealed to one from 0.01, 100, 1,000 or 10,000, or held at 1,000. The search used one window
  a trajectory; training uses one from every observation.
* Actuator, by forecasting samples 384 to 511 from those before: learning rate 0.003 to 0.03; 1 or 2 Euler
  steps a sample; width 16, 32 or 64; windows of 24, 48 or 96 samples; KL weights annealed to one from 0.01,
  or held at 1, 10 or 100. A second seed moved the error as much as most of these choices did.

Both did best with the KL weight held above one, which makes the prior drift explain the data rather than the
encoder. The loss is then a looser bound on the evidence. On actuator the validation error did not fall
steadily with training, so read the whole curve and not only its end.
"""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torchsde
from common import rmse
from datasets import SysId, load_sysid
from systems import Lorenz, lorenz
from torch import Tensor, nn
from torch.distributions import Normal, kl_divergence


class Settings(NamedTuple):
    """
    The choices that were tuned.

    :param learning_rate: Adam's peak rate, which then decays to zero along a cosine.
    :param width: Units in the encoder and in each hidden layer.
    :param window: Grid times in one training path.
    :param batch_size: Paths in one gradient step.
    :param method: The torchsde solver.
    :param substeps: Solver steps between grid times.
    :param kl_start: The first weight of the KL terms.
    :param kl_end: Their weight from halfway on, reached geometrically. At one the loss is the evidence bound.
    """

    learning_rate: float
    width: int
    window: int
    batch_size: int
    method: str
    substeps: int
    kl_start: float
    kl_end: float


LORENZ = Settings(0.02, width=64, window=5, batch_size=128, method="midpoint", substeps=4, kl_start=1e3, kl_end=1e3)
ACTUATOR = Settings(0.01, width=32, window=48, batch_size=32, method="euler", substeps=1, kl_start=10, kl_end=10)


class _Increments(torchsde.BaseBrownian):
    """Fresh Brownian increments: all that a fixed-step solve needs, without a Brownian tree's bookkeeping."""

    levy_area_approximation = "none"
    # Abstract properties of the base class, which each instance sets.
    dtype, device, shape = torch.float32, torch.device("cpu"), (0, 0)

    def __init__(self, like: Tensor, columns: int, generator: torch.Generator) -> None:
        self.dtype, self.device, self.shape = like.dtype, like.device, (len(like), columns)
        self.generator = generator

    def __call__(self, start: Tensor, stop: Tensor) -> Tensor:
        return math.sqrt(stop - start) * torch.randn(self.shape, generator=self.generator)

    def __repr__(self) -> str:
        return f"_Increments(shape={self.shape})"


def _network(inputs: int, width: int, outputs: int, layers: int) -> nn.Sequential:
    hidden = [part for size in [inputs] + [width] * (layers - 1) for part in (nn.Linear(size, width), nn.SiLU())]
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*hidden, last)


class _Dynamics:
    """
    One batch's SDE as torchsde reads it, with time in grid steps: posterior drift ``f``, prior drift ``h``.

    Controls and context are held between grid times.
    """

    noise_type = "diagonal"

    def __init__(self, model: "LatentSDE", controls: Tensor, context: Tensor | None) -> None:
        # The noise is additive, so both calculi describe one process. torchsde ties each solver to one.
        self.sde_type = "ito" if model.settings.method == "euler" else "stratonovich"
        self.model, self.controls = model, controls.unbind(1)
        self.context = None if context is None else context.unbind(1)
        self.diffusion = model.log_diffusion.exp().expand(len(controls), -1)
        self.latest: tuple[Tensor, Tensor, Tensor] | None = None

    def h(self, t: Tensor, x: Tensor) -> Tensor:
        # With logqp torchsde asks for f and then h at the same point, and f has already computed h.
        if self.latest is None or self.latest[0] is not t or self.latest[1] is not x:
            self.latest = t, x, self.model.drift(x, self.controls[int(t)])
        return self.latest[2]

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        if self.context is None:
            return self.h(t, x)
        steering = self.model.steering(torch.cat([x, self.context[int(t)]], -1))
        return self.h(t, x) + self.diffusion * steering

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.diffusion


class LatentSDE(nn.Module):
    """
    A neural drift with constant diagonal diffusion, observed with Gaussian noise on a regular grid.

    A GRU reads each window backwards. Its output gives the initial state's posterior and steers the posterior
    paths away from the prior drift. Time is measured in grid steps and the data is standardised.

    :param known: The diffusion and noise standard deviations, if the state is observed directly. Then each
        window must start at an observation. Otherwise both are learned, with a linear emission.
    """

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        control_dim: int,
        settings: Settings,
        seed: int,
        known: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.settings, self.direct, width = settings, known is not None, settings.width
        self.generator = torch.Generator().manual_seed(seed)
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(torch.Generator().manual_seed(seed + 2**31).get_state())
            self.encoder = nn.GRU(2 * obs_dim + control_dim, width, batch_first=True)
            self.initial = _network(width, width, 2 * state_dim, layers=1)
            self.prior = _network(state_dim + control_dim, width, state_dim, layers=2)
            self.steering = _network(state_dim + width, width, state_dim, layers=1)
            self.emission = nn.Identity() if self.direct else nn.Linear(state_dim, obs_dim)
        diffusion, noise = known or (torch.full((state_dim,), 0.03), torch.full((obs_dim,), 0.2))
        self.log_diffusion = nn.Parameter(diffusion.log(), requires_grad=not self.direct)
        self.log_noise = nn.Parameter(noise.log(), requires_grad=not self.direct)

    def drift(self, states: Tensor, controls: Tensor) -> Tensor:
        """The prior drift per grid step, at ``... x d`` states and ``... x u`` controls."""
        # States move by about a fifth of their spread in a step, so the network's outputs are of order one.
        return 0.2 * self.prior(torch.cat([states, controls], -1))

    def _solve(self, start: Tensor, controls: Tensor, context: Tensor | None) -> Tensor | tuple[Tensor, Tensor]:
        logqp = context is not None
        return torchsde.sdeint(
            _Dynamics(self, controls, context),
            start,
            torch.arange(controls.shape[1], dtype=start.dtype),
            bm=_Increments(start, start.shape[1] + logqp, self.generator),
            method=self.settings.method,
            dt=1 / self.settings.substeps,
            logqp=logqp,
        )

    def posterior(self, values: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
        """
        Draw a posterior path (``b x n x d``) for each window, with its KL divergence from the prior (``b``).

        :param values: ``b x n x p``, NaN where missing.
        :param controls: ``b x n x u``.
        """
        features = torch.cat([values.nan_to_num(), ~values.isnan(), controls], -1)
        context = self.encoder(features.flip(1))[0].flip(1)
        mean, log_std = self.initial(context[:, 0]).chunk(2, -1)
        if self.direct:
            mean, log_std = values[:, 0] + self.log_noise.exp() * mean, log_std + self.log_noise
        else:
            log_std = log_std + math.log(0.1)
        std = log_std.exp()
        start = mean + std * torch.randn(mean.shape, generator=self.generator)
        paths, path_kl = self._solve(start, controls, context)
        initial_kl = kl_divergence(Normal(mean, std, validate_args=False), Normal(0.0, 1.0))
        return paths.transpose(0, 1), initial_kl.sum(-1) + path_kl.sum(0)

    def loss(self, values: Tensor, controls: Tensor, kl_weight: float) -> Tensor:
        """The negative evidence bound per window, with its KL terms weighted."""
        paths, kl = self.posterior(values, controls)
        noise = Normal(self.emission(paths), self.log_noise.exp(), validate_args=False)
        fit = (noise.log_prob(values.nan_to_num()) * ~values.isnan()).sum((1, 2))
        return (kl_weight * kl - fit).mean()

    def forecast(self, values: Tensor, controls: Tensor, future_controls: Tensor, paths: int = 128) -> Tensor:
        """The mean output (``m x p``) at the ``m`` grid times that follow a record (``n x p``, ``n x u``)."""
        window = self.settings.window
        past = (tensor[-window:].expand(paths, -1, -1) for tensor in (values, controls))
        start = self.posterior(*past)[0][:, -1]
        held = torch.cat([controls[-1:], future_controls]).expand(paths, -1, -1)
        return self.emission(self._solve(start, held, None)[1:]).mean(1)


def _train(
    model: LatentSDE, values: Tensor, controls: Tensor, error: Callable[[], float], seconds: float
) -> list[tuple[float, float]]:
    """Train on random batches of windows, and stop the clock to call ``error`` at each checkpoint."""
    if not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be positive and finite, got {seconds}.")
    settings = model.settings
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    checkpoints, elapsed = [], 0.0
    for fraction in (0.002, 0.005, 0.01, 0.02, *(k / 20 for k in range(1, 21))):
        if elapsed >= fraction * seconds:
            continue
        while elapsed < fraction * seconds:
            started, progress = time.perf_counter(), elapsed / seconds
            schedule = min(1, 0.1 + 50 * progress) * (1 + math.cos(math.pi * progress)) / 2
            optimizer.param_groups[0]["lr"] = settings.learning_rate * schedule
            batch = torch.randint(len(values), (settings.batch_size,), generator=model.generator)
            kl_weight = settings.kl_end * (settings.kl_start / settings.kl_end) ** max(0, 1 - 2 * progress)
            optimizer.zero_grad()
            model.loss(values[batch], controls[batch], kl_weight).backward()
            # A batch in which a path diverged has no usable gradient.
            if nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
                optimizer.step()
            elapsed += time.perf_counter() - started
        with torch.no_grad():
            checkpoints.append((elapsed, error()))
    return checkpoints


def _tensor(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)


def _fit_drift(data: Lorenz, settings: Settings, seconds: float, seed: int) -> list[tuple[float, float]]:
    step = data.times[1] - data.times[0]
    padded = np.pad(data.values, ((0, 0), (0, settings.window), (0, 0)), constant_values=np.nan)
    windows = _tensor(padded).unfold(1, settings.window, 1).mT.flatten(0, 1)
    observed = ~windows[..., 0].isnan()
    # Every observation starts a window, provided that another follows it there.
    windows = windows[observed[:, 0] & observed[:, 1:].any(1)]
    known = _tensor(data.diffusion * np.sqrt(step)), _tensor(data.noise_std)
    model = LatentSDE(3, 3, 0, settings, seed, known)
    states = _tensor(data.test_states)

    def error() -> float:
        return data.drift_rmse(model.drift(states, states[..., :0]).numpy() / step)

    return _train(model, windows, windows[..., :0], error, seconds)


def _fit_forecast(data: SysId, settings: Settings, seconds: float, seed: int) -> list[tuple[float, float]]:
    center, scale = np.nanmean(data.outputs), np.nanstd(data.outputs)
    values = _tensor((data.outputs - center) / scale)
    controls, future = (
        _tensor((inputs - data.inputs.mean()) / data.inputs.std()) for inputs in (data.inputs, data.test_inputs)
    )
    model = LatentSDE(4, 1, 1, settings, seed)

    def error() -> float:
        return rmse(data.test_outputs, center + scale * model.forecast(values, controls, future).numpy())

    value_windows, control_windows = (tensor.unfold(0, settings.window, 1).mT for tensor in (values, controls))
    return _train(model, value_windows, control_windows, error, seconds)


def train_lorenz(seconds: float, seed: int = 0) -> list[tuple[float, float]]:
    """
    Train on ``systems.lorenz(seed)`` with the true emission, diffusion and noise.

    :param seconds: The training time, over which the learning rate and the KL weight are scheduled.
    :return: Checkpoints of (seconds spent training, drift RMSE on the test states).
    """
    return _fit_drift(lorenz(seed), LORENZ, seconds, seed)


def train_actuator(data_dir: str | Path, seconds: float, seed: int = 0) -> list[tuple[float, float]]:
    """
    Train four latent states on windows of the first half of actuator.

    :param seconds: The training time, over which the learning rate and the KL weight are scheduled.
    :return: Checkpoints of (seconds spent training, open-loop RMSE over the second half in raw units).
    """
    return _fit_forecast(load_sysid("actuator", data_dir), ACTUATOR, seconds, seed)
