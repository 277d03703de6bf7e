"""The distribution that any GPyTorch likelihood gives the values."""

from __future__ import annotations

import torch
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood, SoftmaxLikelihood
from torch import Tensor
from torch.distributions import Bernoulli, Distribution


def _distribution(likelihood: Likelihood, outputs: Tensor) -> Distribution:
    if type(likelihood).forward is BernoulliLikelihood.forward:  # whose probabilities round to 0 and 1
        return Bernoulli(logits=torch.special.log_ndtr(outputs) - torch.special.log_ndtr(-outputs))
    return likelihood.forward(outputs)


def computes_in_double(likelihood: Likelihood) -> bool:
    """Whether the likelihood takes float64 outputs whatever its own type, as elementwise code does."""
    own = type(likelihood).forward.__module__.startswith(("gpytorch.", "gpytorch_sde."))
    return own and not isinstance(likelihood, SoftmaxLikelihood)


@torch.no_grad()
def is_location_family(likelihood: Likelihood, values: Tensor) -> bool:
    """Whether the likelihood adds noise to its input: whether moving input and value alike changes no density.

    :param values: A few rows of the data (``n x P``), without NaN.
    """
    offsets = torch.linspace(-1, 1, 5).to(values)[:, None, None] * (values.std(0, correction=0) + 1e-3 * values.abs())
    try:
        here = Conditional(likelihood, values + offsets).log_prob(values)
        there = Conditional(likelihood, offsets - 0.5).log_prob(torch.full_like(values, -0.5))
    except (ValueError, torch.linalg.LinAlgError):  # a value outside the support
        return False
    return bool(torch.allclose(here, there, rtol=1e-5, atol=1e-7))


class Conditional:
    """What a likelihood returns for ``... x n x P`` outputs, with the channels last whatever its batch shape."""

    def __init__(self, likelihood: Likelihood, outputs: Tensor) -> None:
        channels = outputs.size(-1)
        self._flip = channels > 1 and any(p.shape == (channels, 1) for p in likelihood.parameters())
        self._dtype, self.device = outputs.dtype, outputs.device
        try:
            self.distribution = _distribution(likelihood, self._arrange(outputs))
        except ValueError as error:
            if "to satisfy the constraint" not in str(error):
                raise
            # torch refuses a parameter that has overflowed. To a fit, that is a step to take back.
            raise torch.linalg.LinAlgError(f"The likelihood is not defined here. {str(error)[:300]}") from error
        self.independent = not self.distribution.event_shape

    def _arrange(self, tensor: Tensor) -> Tensor:
        return tensor.mT if self._flip else tensor

    @property
    def shape(self) -> torch.Size:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        return self._arrange(torch.empty(shape, device="meta")).shape

    def impossible(self, values: Tensor) -> Tensor:
        """Which observed values lie outside the support, such as a negative count."""
        try:
            support = self.distribution.support
        except NotImplementedError:
            support = None
        if support is None or not self.independent:
            return torch.zeros_like(values, dtype=torch.bool)
        return ~self._arrange(support.check(self._arrange(values))) & ~values.isnan()

    @property
    def mean(self) -> Tensor:
        return self._arrange(self.distribution.mean)

    @property
    def variance(self) -> Tensor:
        return self._arrange(self.distribution.variance)

    def sample(self) -> Tensor:
        return self._arrange(self.distribution.sample())

    def log_tail(self, values: Tensor, side: Tensor) -> Tensor:
        """The log probability of a value at most (``side`` -1) or at least (+1) the given one."""
        below = self._arrange(self.distribution.cdf(self._arrange(values.to(self._dtype))))
        return below.where(side < 0, 1 - below).clamp_min(torch.finfo(below.dtype).tiny).log()

    def log_prob(self, values: Tensor) -> Tensor:
        """Log density per channel, zero where missing; or in one column if the channels are not independent."""
        present = ~values.isnan()
        if not self.independent:
            if not present.all():
                raise ValueError(
                    "The likelihood gives one joint density for all channels, so a row cannot be partly missing. "
                    "Return a distribution with one density per channel, or leave those rows out."
                )
            return self.distribution.log_prob(values.to(self._dtype))[..., None]
        # Any observed value lies in the support, so it can stand in for the missing ones.
        filled = values.where(present, values[present][:1] if present.any() else 1.0).to(self._dtype)
        return self._arrange(self.distribution.log_prob(self._arrange(filled))).where(present, 0.0)
