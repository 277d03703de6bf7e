"""The evidence lower bound of GP-SDE Matching."""

from __future__ import annotations

from typing import Literal, NamedTuple

import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from ..data.batch import Batch
from ..data.tables import observed_rows
from ..marginals.base import StateMoments
from ..models.gpsde import GPSDE, LatentPaths
from ..numerics.linalg import gaussian_kl, matvec
from .dynamics import sampled_mismatch, tight_mismatch


class Terms(NamedTuple):
    """The bound by term, in nats for the whole data set: ``observation`` less the other three."""

    observation: Tensor
    initial_kl: Tensor
    dynamics_kl: Tensor
    inducing_kl: Tensor


def log_prior(module: torch.nn.Module) -> Tensor | float:
    """The log density of all priors that are registered in a GPyTorch module."""
    return sum(prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in module.named_priors())  # type: ignore[operator]


class SDEMatchingELBO(MarginalLogLikelihood):
    r"""A lower bound on the evidence of a :class:`~gpytorch_sde.GPSDE` that needs no simulated path.

    .. math::

        \sum_n \mathbb E \log p(y_n \mid x_{t_n})
        - \mathrm{KL}[q(x_0) \Vert p(x_0)]
        - \frac12 \int \mathbb E \big[ \lVert a - \mu \rVert^2_{A^{-1}} + \operatorname{tr} A^{-1} \Sigma \big] dt
        - \beta\, \mathrm{KL}[q(u) \Vert p(u)]

    For a diagonal marginal :math:`a` is the posterior drift of Lin et al., *Simulation-Free Learning of
    GP-SDEs from Irregular Observations*. For full covariances it is the best linear drift with those
    marginals. As in GPyTorch, log priors are added, the value is divided by ``num_data``, and added loss
    terms are then subtracted.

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
        """The four terms, with a minibatch's scaled up to the whole data set."""
        if not isinstance(output, LatentPaths):
            raise TypeError(f"The first argument is a {type(output).__name__}. Call mll(model(batch), batch.values).")
        batch, system, posterior = output.batch, output.system, output.posterior
        if target.shape != batch.values.shape:
            raise ValueError(
                f"The target has shape {tuple(target.shape)}, but the batch has {tuple(batch.values.shape)} "
                "values. Pass batch.values."
            )
        values = self.model.scaling.values.to_standard(target.to(batch.span))
        single = self.estimator == "single_sample"
        rows = observed_rows(values)
        if single:
            counts = batch.rows.record[rows].bincount()
            rows = rows[counts.cumsum(0) - counts + (torch.rand_like(batch.span) * counts).long()]
        rule = posterior.quadrature(batch, 1 if single else self.num_times)
        everyone = torch.arange(len(batch), device=rows.device)
        times = [torch.zeros_like(batch.span), batch.rows.times[rows], rule.times]
        moments = posterior.moments(torch.cat(times), torch.cat([everyone, batch.rows.record[rows], rule.record]))
        pieces = (part.double().split([len(t) for t in times]) for part in moments)
        start, seen, between = (StateMoments(*parts) for parts in zip(*pieces, strict=True))

        data = values[rows], None if batch.noise is None else batch.noise[rows]
        if single:
            states = seen.mean + matvec(torch.linalg.cholesky(seen.covariance_matrix), torch.randn_like(seen.mean))
            observation = (counts * system.observations.log_prob(*data, states[:, None])[:, 0]).sum()
        else:
            observation = system.observations.expected_log_prob(*data, seen.mean, seen.covariance_matrix).sum()
        # A density of standardised values becomes one of the user's.
        observation = observation - (~values.isnan() * self.model.scaling.values.scale.log()).sum()
        initial = gaussian_kl(start.mean, start.covariance_matrix, system.initial_mean, system.initial_root).sum()
        mismatch = sampled_mismatch if between.covariance.dim() == 2 else tight_mismatch
        dynamics = rule.weights @ mismatch(system, between, batch.controls(rule.times, rule.record)) + rule.remainder
        scale = self._count_records(batch) / len(batch)
        parts = scale * observation, scale * initial, scale * dynamics, system.drift.kl_divergence()
        return Terms(*(part.to(batch.values) for part in parts))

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
