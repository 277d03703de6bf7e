"""Exact transitions of linear SDEs.

They come from Taylor series. A long duration is halved until the series converges quickly and is then doubled
back, which stays accurate for stiff systems, where Van Loan's block exponential overflows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .stacks import as_stack, from_batch, identity, mm, plus_transpose, sandwich, spectral_radius

_SERIES_RADIUS = 2.0


def _terms_needed(radius: float, dim: int, tolerance: float) -> int:
    order = 2 * dim + 1  # a chain of D integrators has radius zero and needs 2 D terms
    while (2 * radius) ** order / math.factorial(order + 1) > tolerance:
        order += 1
    return order


def _largest(radius: Tensor) -> float:
    largest = float(radius.max()) if radius.numel() else 0.0
    if not math.isfinite(largest):
        raise torch.linalg.LinAlgError("The drift's Jacobian is not finite.")
    return largest


def transitions(jacobian: Tensor, diffusion: Tensor, duration: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
    """Flows and noise covariances of ``n`` equations ``dx = J x dt + G dW``, over fractions of their durations.

    :param jacobian: ``J``, a ``D x D x n`` stack.
    :param diffusion: ``G G'`` (``D x D``), or a stack with one for each.
    :param duration: ``n``.
    :param fractions: ``F`` numbers in [0, 1].
    :return: Two ``D x D x F x n`` stacks.
    """
    dim, count = jacobian.size(0), jacobian.size(-1)
    generator = jacobian * duration
    radius = _largest(spectral_radius(generator))
    doublings = math.ceil(math.log2(max(radius / _SERIES_RADIUS, 1.0)))
    generator = generator / 2**doublings
    order = _terms_needed(radius / 2**doublings, dim, 1e-11)

    # Term k holds (J h)^k, and the k-th derivative of the noise's rate of growth times h^(k + 1).
    flows, noises = (jacobian.new_empty(order + 1, dim, dim, count) for _ in range(2))
    flows[0], noises[0] = identity(jacobian), as_stack(diffusion) * (duration / 2**doublings)
    for k in range(order):
        flows[k + 1], noises[k + 1] = mm(generator, flows[k]), plus_transpose(mm(generator, noises[k]))
    weights = (fractions[:, None] / torch.arange(1, order + 2).to(fractions)).cumprod(-1)
    shifted = torch.nn.functional.pad(weights[:, :-1], (1, 0), value=1.0)
    flow, noise = (
        (factors @ terms.flatten(1)).view(-1, dim, dim, count).permute(1, 2, 0, 3).contiguous()
        for factors, terms in ((shifted, flows), (weights, noises))
    )
    for _ in range(doublings):
        flow, noise = mm(flow, flow), noise + 0.5 * plus_transpose(sandwich(flow, noise))
    return flow, noise


class Discretized(NamedTuple):
    """Stacks over ``k`` equations and ``g`` durations ``h``.

    :ivar flow: ``exp(J h)`` (``D x D x k x g``).
    :ivar noise: The covariance of the noise that accumulates (``D x D x k x g``).
    :ivar responses: For each power ``p``, the state that the input ``(s / h)^p`` leads to, which is the integral
        of ``exp(J (h - s)) B (s / h)^p`` over ``s`` (``D x V x k x g``).
    """

    flow: Tensor
    noise: Tensor
    responses: list[Tensor]


def discretize(jacobian: Tensor, gain: Tensor, diffusion: Tensor, durations: Tensor, degree: int) -> Discretized:
    """Transitions of ``k`` equations ``dx = (J x + B v(t)) dt + G dW`` whose inputs ``v`` are polynomials.

    All durations share the powers of ``J``, and only the long ones are doubled.

    :param jacobian: ``J`` (``k x D x D``).
    :param gain: ``B`` (``k x D x V``).
    :param diffusion: ``G G'`` (``k x D x D``).
    :param durations: ``g`` durations in rising order.
    :param degree: The highest power of time in the inputs.
    """
    dim = jacobian.size(-1)
    rate = _largest(spectral_radius(from_batch(jacobian)))
    doublings = (2 * rate * durations).clamp_min(1).log2().ceil()
    short = durations / 2**doublings
    unit = float(short.max()) or 1 / max(rate, 1.0)
    order = _terms_needed(rate * unit, dim, 1e-15)

    generator = unit * jacobian
    powers = [torch.cat([torch.eye(dim).to(jacobian).expand_as(jacobian), gain], -1)]
    rates = [diffusion]
    for _ in range(order):
        powers.append(generator.bmm(powers[-1]))
        rates.append((product := generator.bmm(rates[-1])) + product.mT)
    stacked = from_batch(torch.stack(powers, 1)).contiguous()
    steps = torch.arange(1, order + 2).to(short)[:, None]
    weights = torch.cat([torch.ones_like(short)[None], (short / unit / steps[:-1]).cumprod(0)])  # (h / unit)^j / j!
    flow = stacked[:, :dim] @ weights
    weights = weights * short / steps
    noise = from_batch(torch.stack(rates, 1)).contiguous() @ weights
    responses = []
    for power in range(degree + 1):
        responses.append(stacked[:, dim:] @ weights)
        weights = weights * (power + 1) / (steps + power + 1)

    rounds = torch.arange(int(doublings[-1])).to(doublings)
    for first in torch.searchsorted(doublings, rounds, right=True).tolist():
        half, half_noise, halves = flow[..., first:], noise[..., first:], [part[..., first:] for part in responses]
        for power in reversed(range(degree + 1)):
            second_half = sum(math.comb(power, lower) * halves[lower] for lower in range(power + 1))
            halves[power].copy_((mm(half, halves[power]) + second_half) / 2**power)
        half_noise += sandwich(half, half_noise)
        half.copy_(mm(half, half))
    return Discretized(flow, 0.5 * plus_transpose(noise), responses)
