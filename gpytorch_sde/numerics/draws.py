"""Random draws that leave the global random state alone."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

import torch
from torch import Tensor

_GLOBAL_STATE = RLock()


def seeded_generator(seed: int | None, device: torch.device) -> torch.Generator:
    """A generator with this seed, or with one from the global random state if there is none."""
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, ())) if seed is None else seed)


def next_seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def mirrored_normal(shape: tuple[int, ...], count: int, generator: torch.Generator) -> Tensor:
    """Standard normal draws (``shape x count``) in pairs of opposite sign, which steadies their mean."""
    # torch draws single precision five times faster, and a draw needs no more digits.
    half = torch.randn((*shape, (count + 1) // 2), generator=generator, dtype=torch.float32, device=generator.device)
    return torch.cat([half, -half], -1)[..., :count].double()


@contextmanager
def global_seed(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global random state for code that takes no generator, and put it back afterwards.

    Threads take turns, since each would else put back a state that another had seeded.
    """
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[] if device.type == "cpu" else [device]):
        if device.type == "cpu":
            torch.default_generator.manual_seed(seed)
        else:
            torch.manual_seed(seed)
        yield
