import gc
import os

# Before NumPy and torch start their thread pools, which would fight over the cores with those of other test processes.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import pytest
import torch

torch.set_num_threads(1)


def pytest_collection_finish():
    """Keep the garbage collector from walking over all the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
