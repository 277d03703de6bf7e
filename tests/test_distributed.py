"""Two gloo ranks on loopback against one process."""

import os

import gpytorch
import numpy as np
import pytest
import torch
import torch.distributed as dist
from linear_operator.utils.errors import NanError
from torch.nn.parallel import DistributedDataParallel

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    fit_gpsde,
)
from gpytorch_sde.fitting.ranks import Shard


def records():
    rng = np.random.default_rng(0)
    clocks = [np.cumsum(rng.uniform(0.2, 0.6, rows)) for rows in (25, 8, 14, 30)]
    return [TimeSeries(t, np.sin(t + rng.uniform(0, 6)) + 0.1 * rng.normal(size=len(t))) for t in clocks]


def loop_step(marginal, part, wrap):
    """The objective on some of the records, and the parameters after one step."""
    torch.manual_seed(0)
    data, likelihood = records(), gpytorch.likelihoods.GaussianLikelihood()
    model = GPSDE(GPDrift(torch.linspace(-1, 1, 5).double()), marginal(1, 1), likelihood)
    mll = SDEMatchingELBO(likelihood, model, sum(map(len, data)), num_records=len(data))
    batch, parallel = collate(data[part]), wrap(model)
    with pytest.MonkeyPatch.context() as patch:  # the same times and states, however the records are shared
        patch.setattr(torch, "rand_like", lambda like: torch.full_like(like, 0.4))
        patch.setattr(torch, "randn_like", lambda like: torch.full_like(like, 0.7))
        objective = mll(parallel(batch), batch.values)
    (-objective).backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()
    return objective.detach(), torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def with_extensions():
    """A fit of dosed subjects, under a logarithm, with a delayed control, a cycle and a detection limit."""
    rng, subjects = np.random.default_rng(1), []
    for level in rng.normal(0, 0.3, 4):
        times = np.cumsum(rng.uniform(0.2, 0.6, 16))
        values = np.exp(level + np.exp(-times) * (times > 1) + 0.3 * np.sin(times) + 0.1 * rng.normal(size=16))
        doses = {"impulses": [1.0], "impulse_times": [1.0], "censored": -1 * (values < 0.7)}
        subjects.append(TimeSeries(times, values.clip(0.7), rng.normal(size=16), **doses))
    parts = {"transform": "log", "feedthrough": True, "delay": 0.3, "periods": [2 * np.pi], "record_effects": 1}
    model = fit_gpsde(subjects, num_inducing=4, max_iterations=2, progress=False, **parts)
    return model.smooth(subjects[0]).quantile([0.1, 0.9])


def failing_on_one_rank(rank):
    def work():
        if rank == 1:
            raise NanError("on this rank alone")

    with pytest.raises(torch.linalg.LinAlgError, match="one of the ranks"):
        Shard(records()).together(work)


def everything(part, wrap):
    fitted = fit_gpsde(records(), state_dim=2, num_inducing=6, max_iterations=2, progress=False)
    drift = fitted.predict_drift([[0.3, -0.5], [1.0, 1.0]])
    return {
        "bounds": torch.tensor([entry["bound"] for entry in fitted.history]),
        "drift": torch.stack([drift.mean, drift.stddev]),
        "extensions": with_extensions(),
        "loop": [loop_step(marginal, part, wrap) for marginal in (SmoothingMarginal, TimeAwareMarginal)],
    }


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    dist.init_process_group("gloo", init_method=(folder / "meeting").as_uri(), rank=rank, world_size=2)
    result = everything(slice(rank, None, 2), DistributedDataParallel)
    encoder = fit_gpsde(records(), num_inducing=4, marginal="time_aware", max_iterations=3, progress=False)
    result["amortised"] = torch.nn.utils.parameters_to_vector(encoder.parameters()).detach()
    with pytest.raises(ValueError, match="different records"):
        fit_gpsde(records()[rank:], progress=False)
    failing_on_one_rank(rank)
    torch.save(result, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.skipif(not dist.is_available() or os.name != "posix", reason="needs gloo on loopback")
def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(work, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = everything(slice(None), lambda model: model)
    for key in ("bounds", "drift", "extensions", "amortised"):
        assert torch.equal(first[key], second[key])
    for key in ("bounds", "drift", "extensions"):
        torch.testing.assert_close(first[key], alone[key], rtol=1e-5, atol=1e-7)
    for (one, stepped), (other, _), (whole, expected) in zip(first["loop"], second["loop"], alone["loop"], strict=True):
        torch.testing.assert_close((one + other) / 2, whole)
        torch.testing.assert_close(stepped, expected)
