"""``fit_gpsde`` on systems whose drift, diffusion and noise are known."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import systems
from common import append_result, coverage, hardware, make_parser, parse_args, print_table, rmse

from gpytorch_sde import TimeSeries, fit_gpsde

_SMOOTHED = 32  # test trajectories


def lorenz(seed: int, substeps: int, known: bool) -> dict[str, Any]:
    """The paper's experiment. States are scored at the unobserved times between and after the observations."""
    data = systems.lorenz(seed, substeps=substeps)
    options = {"diffusion": data.diffusion, "noise": data.noise_std**2} if known else {}
    records = [TimeSeries(data.times, values) for values in data.values]
    start = time.perf_counter()
    model = fit_gpsde(records, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - start
    drift = model.predict_drift(data.test_states)
    row = {
        "system": f"lorenz, Euler step {data.times[1] / substeps:.0e}, "
        + ("G and R known" if known else "all learned"),
        "seed": seed,
        "drift_rmse": data.drift_rmse(drift.mean.numpy()),
        "drift_coverage": coverage(data.drift(data.test_states), drift.mean.numpy(), drift.variance.numpy()),
        "diffusion_ratio": (model.diffusion.diagonal().numpy() / data.diffusion).round(2).tolist(),
        "noise_ratio": (model.noise.sqrt().numpy() / data.noise_std).round(2).tolist(),
        "seconds": seconds,
    }
    values, states = data.test_values[:_SMOOTHED], data.test_states[:_SMOOTHED]
    smoothed = [model.smooth(TimeSeries(data.times, path), num_samples=128) for path in values]
    mean, stddev = np.stack([s.state_mean for s in smoothed]), np.stack([s.state_stddev for s in smoothed])
    seen = ~np.isnan(values)
    before, after = seen.cumsum(1) == 0, seen[:, ::-1].cumsum(1)[:, ::-1] == 0
    for name, where in (("before", before), ("between", ~seen & ~before & ~after), ("after", after)):
        row[f"state_rmse_{name}"] = rmse(states[where], mean[where])
        row[f"state_coverage_{name}"] = coverage(states[where], mean[where], stddev[where] ** 2)
    return row


def recovery(name: str, seed: int) -> dict[str, Any]:
    """Learned over true diffusion and noise, as standard deviations, for the observed states."""
    data = getattr(systems, name)(seed)
    series = TimeSeries(data.times, data.values, data.controls)
    start = time.perf_counter()
    model = fit_gpsde(series, state_dim=data.states.shape[1], seed=seed, progress=False)
    seconds = time.perf_counter() - start
    root = model.diffusion
    if model.state_dim > model.obs_dim:  # hidden states have no given basis, but what the values receive does
        root = model.scaling.values.scale[:, None] * model.emission.weight.detach() @ root
    return {
        "system": name,
        "seed": seed,
        "diffusion_ratio": (root.norm(dim=1).numpy() / data.diffusion[: model.obs_dim]).round(2).tolist(),
        "noise_ratio": (model.noise.sqrt().numpy() / data.noise_std).round(2).tolist(),
        "seconds": seconds,
    }


def flow(name: str, seed: int) -> dict[str, Any]:
    """The drift's error over its size, along one record of a chaotic flow."""
    data, start = systems.chaotic_flow(name, seed), time.perf_counter()
    model = fit_gpsde(TimeSeries(data.times, data.values), seed=seed, progress=False)
    seconds, truth, drift = time.perf_counter() - start, data.drift(data.states), model.predict_drift(data.states)
    return {
        "system": name,
        "seed": seed,
        "drift_error": rmse(truth, drift.mean.numpy()) / rmse(truth, 0 * truth),
        "drift_coverage": coverage(truth, drift.mean.numpy(), drift.variance.numpy()),
        "seconds": seconds,
    }


def orders(seed: int) -> Iterator[dict[str, Any]]:
    """The number of states that ``"auto"`` finds behind one channel."""
    cases = {f"linear, {states} states": systems.hidden_chain(states, seed) for states in (1, 2, 3)}
    cases |= {"double_well": systems.double_well(seed), "van_der_pol": systems.van_der_pol(seed)}
    for name, data in cases.items():
        model = fit_gpsde(TimeSeries(data.times, data.values[:, 0]), "auto", seed=seed, progress=False)
        states = f"{model.state_dim} of {data.states.shape[1]}"
        yield {"system": name, "seed": seed, "states": states, "form": str(model.form)}


def run(name: str, seeds: list[int]) -> Iterator[dict[str, Any]]:
    if name == "lorenz":
        return (lorenz(seeds[0], *variant) for variant in ((250, True), (2500, True), (2500, False)))
    if name == "flows":
        return (flow(own, seeds[0]) for own in systems.FLOWS)
    if name == "orders":
        return (row for seed in seeds for row in orders(seed))
    return (recovery(name, seed) for seed in seeds)


def main() -> None:
    names = ["double_well", "van_der_pol", "forced_duffing", "lorenz", "flows", "orders"]
    parser = make_parser(__doc__)
    parser.add_argument("--systems", nargs="+", default=names, choices=names)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parse_args(parser)
    rows = []
    for name in args.systems:
        for row in run(name, args.seeds):
            rows.append(row)
            append_result(args.out / "simulated.jsonl", row)
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
