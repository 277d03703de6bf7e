"""Training on several processes or machines. Start it with

    torchrun --standalone --nproc-per-node 2 examples/distributed.py

and across machines with torchrun's own --nnodes and --rdzv-endpoint.
"""

import gpytorch
import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    fit_gpsde,
    select_inducing_points,
)


def simulate(count: int) -> list[TimeSeries]:
    """Short records of dx = (x - x^3) dt + 0.4 dW. Every rank gets the same ones."""
    rng = np.random.default_rng(0)
    paths = [rng.normal(size=count)]
    for _ in range(400):
        x = paths[-1]
        paths.append(x + 0.01 * (x - x**3) + 0.04 * rng.normal(size=count))
    kept = [np.sort(rng.choice(401, rng.integers(10, 30), replace=False)) for _ in range(count)]
    return [
        TimeSeries(0.01 * rows, rng.normal(path[rows], 0.05))
        for rows, path in zip(kept, np.transpose(paths), strict=True)
    ]


def standard_loop(records: list[TimeSeries], epochs: int) -> GPSDE:
    """Each rank scores its own minibatch as an estimate of the whole, and DDP averages the gradients."""
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.05**2
    drift = GPDrift(select_inducing_points(records, 16))
    model = GPSDE(drift, TimeAwareMarginal(1, 1, hidden_size=32), likelihood, diffusion=0.4)
    mll = SDEMatchingELBO(likelihood, model, num_data=sum(map(len, records)), num_records=len(records))
    parallel, sampler = DistributedDataParallel(model), DistributedSampler(records)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for epoch in range(epochs):
        sampler.set_epoch(epoch)
        for batch in DataLoader(records, batch_size=16, sampler=sampler, collate_fn=collate):
            optimizer.zero_grad()
            loss = -mll(parallel(batch), batch.values)
            loss.backward()
            optimizer.step()
    return model


if __name__ == "__main__":
    dist.init_process_group("gloo")
    records, x = simulate(128), np.linspace(-1.2, 1.2, 25)
    # fit_gpsde takes the whole list on every rank, shares it out, and returns the same model on all.
    for name, model in (("fit_gpsde", fit_gpsde(records)), ("standard loop", standard_loop(records, 100))):
        error = model.predict_drift(x).mean[:, 0].numpy() - (x - x**3)
        if dist.get_rank() == 0:
            print(f"{name}: drift RMSE {np.sqrt(np.mean(error**2)):.3f}")
    dist.destroy_process_group()
