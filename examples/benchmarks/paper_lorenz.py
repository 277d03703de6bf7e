"""The paper's Lorenz-63 experiment in GPyTorch's standard loop, with three encoders on one budget."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from common import append_result, coverage, hardware, make_parser, parse_args, print_table, rmse
from gpytorch.constraints import Positive
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from systems import Lorenz, lorenz
from torch.utils.data import DataLoader

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, TimeAwareMarginal, TimeSeries, collate, select_inducing_points
from gpytorch_sde.data import Batch
from gpytorch_sde.marginals import Marginal, StateMoments, StatePosterior

Encoder = Literal["time_aware", "uniform", "stretched"]
ENCODERS: dict[Encoder, str] = {
    "time_aware": "Time-aware encoder",
    "uniform": "Uniform encoder",
    "stretched": "Uniform encoder over [0, 1]",
}
STEPS = 4000
SMOOTHED = 64  # test trajectories that also go through model.smooth


class Answers(NamedTuple):
    """The drift at the test states, and two estimates of their mean and variance (``2 x n x 41 x 3``)."""

    drift: np.ndarray
    encoded: np.ndarray
    smoothed: np.ndarray


class Stretched(Marginal):
    """The uniform encoder with its pseudo-times over all of [0, 1], so that it knows nothing of a window's place."""

    def __init__(self, encoder: TimeAwareMarginal) -> None:
        super().__init__(encoder.obs_dim, encoder.state_dim)
        self.encoder = encoder
        self._spread_out: dict[int, TimeSeries] = {}

    def forward(self, batch: Batch, system: Any) -> StatePosterior:
        for series in batch.series:
            if series.key not in self._spread_out:
                self._spread_out[series.key] = TimeSeries(np.linspace(0, 1, len(series)), series.values)
        posterior = self.encoder(system.read([self._spread_out[series.key] for series in batch.series]))
        return Shifted(posterior, torch.tensor([series.start for series in batch.series], dtype=torch.float64))


class Shifted(StatePosterior):
    """A posterior on the common clock, read at times since each record's start."""

    def __init__(self, posterior: StatePosterior, starts: torch.Tensor) -> None:
        self.posterior, self.starts = posterior, starts

    def moments(self, times: torch.Tensor, record: torch.Tensor) -> StateMoments:
        return self.posterior.moments(times + self.starts[record], record)


def as_records(times: np.ndarray, values: np.ndarray) -> list[TimeSeries]:
    """One record per trajectory, of its observed rows."""
    observed = ~np.isnan(values).all(-1)
    return [TimeSeries(times[rows], path[rows]) for path, rows in zip(values, observed, strict=True)]


def build(data: Lorenz, records: list[TimeSeries], encoder: Encoder) -> GPSDE:
    """The paper's model: the emission, the noise and the diffusion are known."""
    likelihood = MultitaskGaussianLikelihood(3, has_global_noise=False, noise_constraint=Positive())
    likelihood.task_noises = torch.tensor(data.noise_std**2, dtype=torch.float32)
    likelihood.requires_grad_(False)
    drift = GPDrift(select_inducing_points(records, 32).float())
    drift.covar_module.outputscale = 100.0
    kind = "uniform" if encoder == "stretched" else encoder
    marginal = TimeAwareMarginal(3, 3, hidden_size=100, bandwidth=1 / 9, encoder=kind)
    return GPSDE(
        drift, Stretched(marginal) if encoder == "stretched" else marginal, likelihood, diffusion=data.diffusion
    )


def train(
    data: Lorenz,
    encoder: Encoder = "time_aware",
    steps: int = STEPS,
    seed: int = 0,
    callback: Callable[[int, GPSDE], None] | None = None,
) -> GPSDE:
    """
    Train one model. The schedules stretch over ``steps``, so a smaller budget is also a finished run.

    :param seed: Seeds torch's global generator, which the loader and the objective draw from.
    :param callback: Called after each step with its index and the model.
    """
    torch.manual_seed(seed)
    records = as_records(data.times, data.values)
    model = build(data, records, encoder)
    mll = SDEMatchingELBO(model.likelihood, model, sum(map(len, records)), num_records=len(records), num_times=4)
    groups = [
        {"params": [*model.drift.parameters(), *model.initial_module.parameters()], "lr": 0.03},
        {"params": model.marginal.parameters(), "lr": 0.005},
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    loader = DataLoader(records, batch_size=128, shuffle=True, collate_fn=collate)
    for step, batch in enumerate(itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), steps)):
        model.diffusion = data.diffusion * 30 ** max(0.0, 1 - step / (0.7 * steps))
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if callback is not None:
            callback(step, model)
    return model.eval()


@torch.no_grad()
def answer(model: GPSDE, data: Lorenz) -> Answers:
    """Ask the encoder itself at all times, and ``model.smooth``, which follows the drift outside the span."""
    records, shape = as_records(data.times, data.test_values), data.test_states.shape
    times = torch.tensor(data.times - np.array([[record.start] for record in records]))
    owner = torch.arange(len(records)).repeat_interleave(len(data.times))
    moments = model(collate(records)).posterior.moments(times.flatten(), owner)
    smoothed = model.smooth(records[:SMOOTHED], data.times, num_samples=128, progress=False)
    draws = torch.stack([prediction.states for prediction in smoothed], 1)
    return Answers(
        model.predict_drift(data.test_states).mean.numpy(),
        torch.stack([moments.mean, moments.covariance]).reshape(2, *shape).numpy(),
        torch.stack([draws.mean(0), draws.var(0)]).numpy(),
    )


def score(answers: Answers, data: Lorenz) -> list[dict[str, Any]]:
    """State error and coverage at the unobserved times inside, before and after each record's span."""
    observed = ~np.isnan(data.test_values)
    before, after = observed.cumsum(1) == 0, observed[:, ::-1].cumsum(1)[:, ::-1] == 0
    rows = []
    for name, where, (mean, variance) in (
        ("inside, encoder", ~(before | after | observed), answers.encoded),
        ("outside, encoder", before | after, answers.encoded),
        ("before, smooth", before, answers.smoothed),
        ("after, smooth", after, answers.smoothed),
    ):
        states = np.where(where, data.test_states, np.nan)[: len(mean)]
        rows.append({"times": name, "rmse": rmse(states, mean), "coverage": coverage(states, mean, variance)})
    return rows


def plot(results: dict[Encoder, Answers], data: Lorenz, path: Path) -> None:
    """The paper's figure: learned against true drift, and the first test trajectory."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.5), layout="constrained")
    truth, states, values = data.drift(data.test_states), data.test_states[0], data.test_values[0]
    seen = data.times[~np.isnan(values).all(-1)]
    for d, (top, bottom) in enumerate(figure.subplots(2, 3).T):
        for encoder, colour in (("stretched", "tab:red"), ("uniform", "tab:orange"), ("time_aware", "tab:blue")):
            drift, (mean, variance) = results[encoder].drift[..., d], results[encoder].encoded[:, 0, :, d]
            label = f"{ENCODERS[encoder]}, RMSE {rmse(truth[..., d], drift):.2f}"
            top.scatter(truth[..., d], drift, s=3, color=colour, linewidths=0, label=label)
            band = 1.96 * np.sqrt(variance)
            bottom.plot(data.times, mean, color=colour, label=ENCODERS[encoder])
            bottom.fill_between(data.times, mean - band, mean + band, color=colour, alpha=0.25, lw=0)
        top.axline((0, 0), slope=1, color="black", lw=0.6)
        top.set(xlabel=f"True $f_{d + 1}$", ylabel=f"Learned $f_{d + 1}$")
        top.legend(markerscale=3, fontsize=8, loc="upper left")
        smoothed = results["time_aware"].smoothed[0, 0, :, d]
        bottom.plot(data.times, smoothed, color="tab:green", zorder=1, label="model.smooth, time-aware")
        bottom.axvspan(seen[0], seen[-1], color="0.93", zorder=0, label="Span of the record")
        bottom.plot(data.times, states[:, d], "k--", lw=1, label="True state")
        bottom.plot(data.times, values[:, d], "ko", ms=4, label="Observations")
        bottom.set(xlabel="Time", ylabel=f"$x_{d + 1}$, standardised")
    figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--steps", type=int, default=STEPS, help="Adam steps for each encoder")
    parser.add_argument("--seed", type=int, default=0, help="seed of the data and of training")
    args = parse_args(parser)
    data, results, fits, states = lorenz(args.seed), {}, [], []
    for encoder in ENCODERS:
        start, cpu_start = time.perf_counter(), time.process_time()
        model = train(data, encoder, args.steps, args.seed)
        cost = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu_start}
        results[encoder] = answers = answer(model, data)
        fits.append({"encoder": encoder, "drift_rmse": data.drift_rmse(answers.drift), **cost})
        rows = score(answers, data)
        states += [{"encoder": encoder, **row} for row in rows]
        append_result(
            args.out / "paper_lorenz.jsonl", {**fits[-1], "steps": args.steps, "seed": args.seed, "states": rows}
        )
    print(hardware())
    print_table(fits)
    print()
    print_table(states)
    plot(results, data, args.out / "lorenz_paper.png")


if __name__ == "__main__":
    main()
