"""Recursions along a chain, in linear time and a logarithmic number of Python calls.

Steps are composed in pairs, the chain of half the length is solved in the same way, and the steps between are
filled in. A step whose matrix is zero forgets all before it, so several records can lie end to end.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .stacks import from_batch, interleave, mm, t, to_batch


def _congruence(matrix: Tensor, symmetric: Tensor) -> Tensor:
    """``L X L'`` for ``D x D x n`` matrices and ``D x D x k x n`` symmetric ones."""
    shape = symmetric.shape
    return mm(matrix, t(mm(matrix, symmetric.flatten(1, 2)).reshape(shape)).flatten(1, 2)).reshape(shape)


class Recursion:
    """Linear recursions from zero, with the matrices ``L_i`` (a ``D x D x n`` stack)."""

    def __init__(self, matrices: Tensor) -> None:
        self._levels = []
        while matrices.size(-1) > 1:
            even, odd = matrices[..., 0::2].contiguous(), matrices[..., 1::2].contiguous()
            self._levels.append((even[..., 1:], odd))
            matrices = mm(odd, even[..., : odd.size(-1)])

    def _solve(self, forcing: Tensor, move: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        pending = []
        for _, odd in self._levels:
            pending.append(forcing[..., 0::2].clone())
            forcing = move(odd, pending[-1][..., : odd.size(-1)]).add_(forcing[..., 1::2])
        for (even, _), before in zip(reversed(self._levels), reversed(pending), strict=True):
            if even.size(-1):
                before[..., 1:] += move(even, forcing[..., : even.size(-1)])
            forcing = interleave(before, forcing)
        return forcing

    def vectors(self, forcing: Tensor) -> Tensor:
        """``x_i = L_i x_(i-1) + f_i`` for ``k`` forcings at once (``D x k x n``)."""
        return self._solve(forcing, mm)

    def covariances(self, forcing: Tensor) -> Tensor:
        """``X_i = L_i X_(i-1) L_i' + F_i`` for ``k`` symmetric forcings at once (``D x D x k x n``)."""
        return self._solve(forcing, _congruence)


def riccati(flow: Tensor, noise: Tensor, information: Tensor) -> Tensor:
    """``P_i = F_i inverse(I + P_(i-1) J_i) P_(i-1) F_i' + Q_i`` from zero, for ``D x D x n`` stacks.

    Two such steps compose to one of the same form (Särkkä and García-Fernández 2021). No noise is inverted, so
    it may be singular.
    """
    flows, noises, informations = (to_batch(part).contiguous() for part in (flow, noise, information))
    unit = torch.eye(len(flow), dtype=flow.dtype, device=flow.device)
    return from_batch(_riccati(flows, noises, informations, unit)).contiguous()


def _riccati(flow: Tensor, noise: Tensor, information: Tensor, unit: Tensor) -> Tensor:
    size = len(flow)
    if size == 1:
        return noise
    first_flow, first_noise = flow[: size - 1 : 2], noise[: size - 1 : 2]
    second_flow, second_information = flow[1::2], information[1::2]
    coupling = torch.baddbmm(unit, first_noise, second_information)
    carried, kept = torch.linalg.solve_ex(coupling, torch.cat([first_flow, first_noise], -1))[0].chunk(2, -1)
    odd = _riccati(
        second_flow.bmm(carried),
        torch.baddbmm(noise[1::2], second_flow.bmm(kept), second_flow.mT),
        torch.baddbmm(information[: size - 1 : 2], first_flow.mT, second_information.bmm(carried)),
        unit,
    )
    result = noise.clone()
    result[1::2] = odd
    before, step = odd[: (size - 1) // 2], flow[2::2]
    updated = torch.linalg.solve_ex(torch.baddbmm(unit, before, information[2::2]), before)[0]
    result[2::2].baddbmm_(step.bmm(updated), step.mT)
    return result
