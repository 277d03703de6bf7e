"""``fit_gpsde(series, state_dim=4, seed=s)`` on the five system-identification sets, and two variants."""

import itertools
import time
import warnings

import numpy as np
import torch
from common import append_result, hardware, make_parser, parse_args, print_means, scores
from datasets import SYSID, SysId, load_sysid

from gpytorch_sde import TimeSeries, fit_gpsde
from gpytorch_sde.models import DivergenceWarning

STATES = 4
VARIANTS = ("ballbeam stable", "drive |Cx|+d")


class Unsigned(torch.nn.Module):
    """|Cx| + d: the drive's sensor measures a speed without its sign."""

    def __init__(self) -> None:
        super().__init__()
        self.speed = torch.nn.Linear(STATES, 1, bias=False)
        self.offset = torch.nn.Parameter(torch.zeros(1))

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        return self.speed(states).abs() + self.offset


def evaluate(data: SysId, seed: int, **options: object) -> dict[str, float]:
    """Fit the first half and forecast the second."""
    series = TimeSeries(data.times, data.outputs, controls=data.inputs)
    start = time.perf_counter()
    model = fit_gpsde(series, state_dim=STATES, seed=seed, progress=False, **options)
    seconds = time.perf_counter() - start
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # counted below
        future = model.forecast(series, data.test_times, controls=data.test_inputs, seed=seed)
    result = scores(data.test_outputs, future.mean.numpy(), future.variance.numpy())
    return {**result, "diverged": float(np.mean(future.diverged.numpy())), "seconds": seconds}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=[*SYSID, *VARIANTS], choices=[*SYSID, *VARIANTS])
    parser.add_argument("--removed", nargs="+", type=float, default=[0.0, 0.6, 0.3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--marginals", nargs="+", default=["smoothing"], choices=["smoothing", "time_aware"])
    args = parse_args(parser)
    rows = []
    for seed, removed, case, marginal in itertools.product(args.seeds, args.removed, args.cases, args.marginals):
        torch.manual_seed(seed)
        options = {"ballbeam stable": {"stable": True}, "drive |Cx|+d": {"emission": Unsigned()}}.get(case, {})
        data = load_sysid(case.split()[0], args.data_dir, removed, seed)
        result = evaluate(data, seed, marginal=marginal, **options)
        rows.append({"case": case, "removed": f"{removed:.0%}", "marginal": marginal, "seed": seed, **result})
        append_result(args.out / "five_sets.jsonl", rows[-1])
    print_means(rows, by=("marginal", "case", "removed"))
    print(hardware())


if __name__ == "__main__":
    main()
