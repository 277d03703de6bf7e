"""
Telling force from noise: ``fit_gpsde`` with no option, beside Stochastic Force Inference (SFI) on the same rows.

SFI (``pip install stochasticforceinference``) has its parametric estimators, a cubic drift and a quadratic diffusion.
Errors are root mean squares along the true path, over those of the truth. That of the diffusion is of ``G G'``.
"""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import append_result, hardware, make_parser, parse_args, print_table
from downloads import fetch
from noisy_systems import SYSTEMS, simulate

from gpytorch_sde import TimeSeries, fit_gpsde, fixed_points

FISH_GAP, FISH_LAG = 0.12, 50


def ours(times: np.ndarray, values: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    model = fit_gpsde(TimeSeries(times, values), progress=False)
    root = model.predict_diffusion(states)
    return model.predict_drift(states).mean.numpy(), (root @ root.mT).numpy(), str(model.form)


def sfi(times: np.ndarray, values: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    from SFI import OverdampedLangevinInference, TrajectoryCollection
    from SFI.bases import monomials_up_to

    inference, dim = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=values, t=times)), values.shape[1]
    inference.infer_force(monomials_up_to(3, dim=dim, rank="vector"))
    inference.infer_diffusion(monomials_up_to(2, dim=dim, rank="symmetric_matrix"))
    return np.asarray(inference.force_inferred(states)), 2 * np.asarray(inference.diffusion_inferred(states)), ""


METHODS = {"ours": ours, "sfi": sfi}


def compare(name: str, method: str, seed: int) -> dict[str, Any]:
    system = SYSTEMS[name]
    times, states, values = simulate(system, seed)
    start = time.process_time()
    drift, diffusion, form = METHODS[method](times, values, states)
    seconds, root = time.process_time() - start, system.root(states)
    pairs = {"drift": (drift, system.drift(states)), "diffusion": (diffusion, root @ root.transpose(0, 2, 1))}
    errors = {key: np.linalg.norm(found - true) / np.linalg.norm(true) for key, (found, true) in pairs.items()}
    return {"system": name, "method": method, "seed": seed, **errors, "seconds": seconds, "form": form}


def autocorrelation(values: np.ndarray, lag: int) -> float:
    """Of ``... x T x P`` values, pooled over paths and channels."""
    values = values - np.nanmean(values, tuple(range(values.ndim - 1)))
    return float(np.nanmean(values[..., lag:, :] * values[..., :-lag, :]) / np.nanmean(values**2))


def fish(data_dir: Path) -> dict[str, Any]:
    """The polarisation of 15 fish (Jhawar et al. 2020), and its autocorrelation after six seconds."""
    values = np.genfromtxt(fetch("fish/ectropus.csv", data_dir), delimiter=",")
    times, start = FISH_GAP * np.arange(len(values)), time.process_time()
    model = fit_gpsde(TimeSeries(times, values), progress=False)
    seconds = time.process_time() - start
    paths = model.simulate(values[0], times[:1500], num_samples=64, seed=0, progress=False).samples.numpy()[:, 200:]
    return {
        "form": str(model.form),
        "equilibria": len(fixed_points(model)),
        "autocorrelation": autocorrelation(paths, FISH_LAG),
        "that of the data": autocorrelation(values, FISH_LAG),
        "seconds": seconds,
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS, help="which methods")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="of the data")
    parser.add_argument("--fish", action="store_true", help="fit the school of fish instead")
    args = parse_args(parser)
    warnings.simplefilter("ignore")
    rows = [fish(args.data_dir)] if args.fish else []
    for seed in () if args.fish else args.seeds:
        for name in SYSTEMS:
            for method in args.methods:
                rows.append(compare(name, method, seed))
                append_result(args.out / "noise.jsonl", rows[-1])
    print_table(rows)
    print(hardware())


if __name__ == "__main__":
    main()
