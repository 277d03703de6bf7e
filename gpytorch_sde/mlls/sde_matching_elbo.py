"""The evidence lower bound of GP-SDE Matching."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ..data.batch import Batch
from ..marginals.base import StateMoments, StatePosterior
from ..marginals.bound import (
    Nodes,
    closest_linear_drift,
    diagonal_posterior_drift,
    dynamics_kl,
    initial_kl,
    under_varying_diffusion,
)
from ..marginals.gauss_markov import GaussMarkov
from ..marginals.sites import nodes_of
from ..marginals.smoothing import SmoothedPaths
from ..marginals.system import System
from ..models.gpsde import GPSDE, LatentPaths
from ..numerics import stacks
from ..numerics.quadrature import SigmaPoints

Moments = tuple[Tensor, Tensor]  # stacks of means and covariances


class Terms(NamedTuple):
    """The bound by term, in nats for the whole data set: ``observation`` less the other three."""

    observation: Tensor
    initial_kl: Tensor
    dynamics_kl: Tensor
    inducing_kl: Tensor


def log_prior(module: torch.nn.Module) -> Tensor | float:
    """The log density of all priors that are registered in a GPyTorch module."""
    return sum(prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in module.named_priors())  # type: ignore[operator]


def _smoothed_terms(system: System, path: GaussMarkov, index: Tensor) -> tuple[Moments, Moments, Tensor]:
    """The smoother's states at the records' starts and at the given rows, and its dynamics term."""
    knots, nodes = path.knots, nodes_of(system, path)
    first, rows = (
        knots.timeline.first,
        torch.searchsorted(knots.batch.observed, index).clamp_max(len(knots.row_knot) - 1),
    )
    start, seen = ((path.knot_mean[:, at], path.knot_covariance[..., at]) for at in (first, knots.row_knot[rows]))
    dynamics = dynamics_kl(system, nodes, system.local(knots.anchors).inverse(), nodes.prior(system))[0]
    return start, seen, dynamics.sum() + path.remainder.sum()


def _marginal_terms(
    system: System, batch: Batch, posterior: StatePosterior, index: Tensor, num_times: int | None
) -> tuple[Moments, Moments, Tensor]:
    """The same for any posterior, whose drift has to be derived from its marginals."""
    rule, everyone = posterior.quadrature(batch, num_times), torch.arange(len(batch), device=index.device)
    times = [torch.zeros_like(batch.span), batch.rows.times[index], rule.times]
    moments = posterior.moments(torch.cat(times), torch.cat([everyone, batch.rows.record[index], rule.record]))
    pieces = (part.double().split([len(t) for t in times]) for part in moments)
    start, seen, between = (StateMoments(*parts) for parts in zip(*pieces, strict=True))
    inputs = batch.inputs(rule.times, rule.record)
    if between.covariance.dim() == 2:
        states, drift = diagonal_posterior_drift(*between, system.diffusion, torch.randn_like(between.mean))
        nodes = Nodes(states.mT[:, None], drift.mT[:, None], inputs, rule.weights[None])
        prior, score = nodes.prior(system), ((between.mean - states) / between.covariance).mT[:, None]
    else:
        mean, covariance, mean_rate, covariance_rate = (part.movedim(0, -1) for part in between)
        sigma = SigmaPoints(mean, covariance)
        nodes = Nodes(sigma.points, sigma.points, inputs, sigma.weights[:, None] * rule.weights)
        prior = nodes.prior(system)
        prior_drift = system.drift.mean_at(prior).view_as(sigma.points)
        nodes = nodes._replace(drift=closest_linear_drift(system, sigma, mean_rate, covariance_rate, prior_drift))
        score = -sigma.spread(stacks.t(sigma.whiten))
    dynamics = dynamics_kl(system, *under_varying_diffusion(system, nodes, score), prior)[0].sum() + rule.remainder
    return (
        (start.mean.mT, start.covariance_matrix.movedim(0, -1)),
        (seen.mean.mT, seen.covariance_matrix.movedim(0, -1)),
        dynamics,
    )


class SDEMatchingELBO(MarginalLogLikelihood):
    r"""A lower bound on the evidence of a :class:`~gpytorch_sde.GPSDE` that needs no simulated path.

    .. math::

        \sum_n \mathbb E \log p(y_n \mid x_{t_n})
        - \mathrm{KL}[q(x_0) \Vert p(x_0)]
        - \frac12 \int \mathbb E \big[ \lVert a - \mu \rVert^2_{A^{-1}} + \operatorname{tr} A^{-1} \Sigma \big] dt
        - \beta\, \mathrm{KL}[q(u) \Vert p(u)]

    Here :math:`y_n` are the values at the times :math:`t_n`, :math:`x_t` is the state, :math:`q` and :math:`p` are
    posterior and prior, :math:`u` are the inducing values, :math:`\mu` and :math:`\Sigma` are the mean and covariance
    of the GP's posterior at the state, :math:`A = GG^\top` is the square of the diffusion :math:`G`, and :math:`a`
    is the drift of an SDE that has the states' posterior marginals.

    For a diagonal marginal :math:`a` is the posterior drift of Lin et al., *Simulation-Free Learning of
    GP-SDEs from Irregular Observations*. For full covariances it is the best linear drift with those
    marginals. As in GPyTorch, log priors are added, the value is divided by ``num_data``, and added loss
    terms are then subtracted.

    In evaluation mode the records' terms are divided by the batch's own rows. So held-out records of any number and
    length give a figure that can stand beside the training loss, and scoring them changes nothing.

    :param likelihood: The model's likelihood.
    :param model: The model.
    :param num_data: The number of rows in all training records together.
    :param beta: A factor on the inducing KL.
    :param combine_terms: If False, return the records' terms, the inducing KL and the log prior (and the
        added loss, if there is one) separately, as ``VariationalELBO`` does.
    :param num_records: The number of training records. Minibatches are scaled by it, which keeps them
        unbiased when lengths differ. By default it is estimated from the records seen so far, and is
        exact from the end of the first epoch.
    :param num_times: Random times per record for the integral. By default as many as the record has rows.
        :class:`~gpytorch_sde.SmoothingMarginal` brings its own deterministic rule.
    :param estimator: ``"single_sample"`` is the paper's Algorithm 1: one observation and one time per record.

    Example:
        >>> mll = SDEMatchingELBO(likelihood, model, num_data=sum(len(record) for record in records))
        >>> loss = -mll(model(batch), batch.values)
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: GPSDE,
        num_data: int,
        beta: float = 1.0,
        combine_terms: bool = True,
        *,
        num_records: int | None = None,
        num_times: int | None = None,
        estimator: Literal["stratified", "single_sample"] = "stratified",
    ) -> None:
        if not isinstance(model, GPSDE):
            raise TypeError(
                f"model is a {type(model).__name__}, not a GPSDE. Wrap a drift in GPSDE(drift, marginal, "
                "likelihood); under DistributedDataParallel, pass the model from before it was wrapped."
            )
        if likelihood is not model.likelihood:
            raise ValueError("likelihood is not the one that the model holds. Pass model.likelihood.")
        if estimator not in ("stratified", "single_sample"):
            raise ValueError(f"estimator={estimator!r} is unknown. Use 'stratified' or 'single_sample'.")
        if estimator == "single_sample" and num_times is not None:
            raise ValueError(f"num_times={num_times} contradicts estimator='single_sample'. Leave one of them out.")
        for name, count in (("num_data", num_data), ("num_records", num_records), ("num_times", num_times)):
            if count is not None and count < 1:
                raise ValueError(f"{name}={count} is not a count. Use at least 1.")
        super().__init__(likelihood, model)
        self.num_data, self.beta, self.combine_terms = num_data, beta, combine_terms
        self.num_records, self.num_times, self.estimator = num_records, num_times, estimator
        self._seen: set[int] = set()
        self._seen_rows = self._seen_observed = 0

    def _scale(self, batch: Batch) -> float:
        """The factor from a batch's terms to the whole data set's.

        A training batch counts by its records. Any other counts by its rows, so the objective is a figure per row.
        """
        if self.training and self.model.training:
            seen = all(series.key in self._seen for series in batch.series)
            if torch.is_grad_enabled() or seen or self.num_records is not None:
                return self._count_records(batch) / len(batch)
        return self.num_data / min(max(self.num_data, len(batch.observed)), len(batch.values))

    def _count_records(self, batch: Batch) -> float:
        if self.num_records is not None:
            return self.num_records
        # num_data may or may not count rows without a value, so both totals are kept.
        if self._seen_observed < self.num_data:
            observed = batch.rows.record[batch.observed].bincount().tolist()
            for series, count in zip(batch.series, observed, strict=True):
                if series.key not in self._seen:
                    self._seen.add(series.key)
                    self._seen_rows += len(series)
                    self._seen_observed += count
        return len(self._seen) * self.num_data / min(max(self.num_data, self._seen_observed), self._seen_rows)

    def terms(self, output: LatentPaths, target: Tensor) -> Terms:
        """The expected log-likelihood and the three KL terms, with a minibatch's scaled up to the whole data set."""
        if not isinstance(output, LatentPaths):
            raise TypeError(f"The first argument is a {type(output).__name__}. Call mll(model(batch), batch.values).")
        batch, system, posterior = output.batch, output.system, output.posterior
        if target.shape != batch.values.shape:
            raise ValueError(
                f"The target has shape {tuple(target.shape)}, but the batch has {tuple(batch.values.shape)} "
                "values. Pass batch.values."
            )
        target = target.to(batch.span)
        batch = replace(batch, values=system.reader.without_copies(system.reader.standardize(target)[0]))
        single = self.estimator == "single_sample"
        index, counts = batch.observed, None
        if single:
            counts = batch.rows.record[index].bincount()
            index = index[counts.cumsum(0) - counts + (torch.rand_like(batch.span) * counts).long()]
        if isinstance(posterior, SmoothedPaths):
            start, seen, dynamics = _smoothed_terms(system, posterior.path, index)
            dynamics = dynamics + posterior.teaching
        else:
            start, seen, dynamics = _marginal_terms(system, batch, posterior, index, 1 if single else self.num_times)

        rows = system.observations.at(batch.select(index))
        if counts is None:
            observation = rows.expected_log_prob(*seen).sum()
        else:
            draws = seen[0] + stacks.mv(stacks.root_and_inverse(seen[1])[0], torch.randn_like(seen[0].mT).mT)
            observation = (counts * rows.log_prob(draws[:, None])[0]).sum()
        observation = observation + system.reader.log_jacobian(target, batch.censored).sum()
        initial = initial_kl(system, batch, *start).sum()
        scale = self._scale(batch)
        parts = scale * observation, scale * initial, scale * dynamics, system.drift.kl_divergence(refresh=False)
        return Terms(*(part.to(output.batch.values) for part in parts))

    def forward(self, output: LatentPaths, target: Tensor) -> Tensor | tuple[Tensor, ...]:
        """The objective per row, to be maximised.

        :param output: ``model(batch)``.
        :param target: ``batch.values``.
        """
        terms = self.terms(output, target)
        records = (terms.observation - terms.initial_kl - terms.dynamics_kl) / self.num_data
        kl = self.beta * terms.inducing_kl / self.num_data
        prior = (torch.zeros_like(kl) + log_prior(self.model) / self.num_data).to(kl)
        added = [term.loss() for term in self.model.added_loss_terms()]
        if self.combine_terms:
            return records - kl + prior - sum(added)
        return (records, kl, prior, sum(added, torch.zeros_like(kl))) if added else (records, kl, prior)
