"""Numerical failures that a caller can recover from."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from linear_operator.utils.errors import NanError, NotPSDError

FAILURES = (torch.linalg.LinAlgError, NotPSDError, NanError)

logger = logging.getLogger("gpytorch_sde")


@contextmanager
def may_fail(task: str) -> Iterator[None]:
    """Leave the block at a numerical failure, and log that ``task`` was given up."""
    try:
        yield
    except FAILURES as error:
        logger.info("Gave up %s after a numerical failure: %s", task, error)
