"""The objective, against sampled drifts, simulated paths, exact evidences and GPyTorch's conventions."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import variational
from gpytorch.likelihoods import GaussianLikelihood
from oracles import OSCILLATOR, TIMES, VALUES
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, TimeAwareMarginal, TimeSeries, collate
from gpytorch_sde.drift import AffineMean
from gpytorch_sde.marginals import Marginal, StateMoments, StatePosterior
from gpytorch_sde.marginals.base import Quadrature
from gpytorch_sde.marginals.bound import Nodes, best_correction, diagonal_posterior_drift, dynamics_kl

DIFFUSION = torch.tensor([[0.5, 0.0], [0.3, 0.4]], dtype=torch.float64)


class Posterior(StatePosterior):
    """Moments from a function, with Gauss-Legendre points between the rows in place of random times."""

    def __init__(self, function, nodes, copies=1):
        self.function, self.nodes, self.copies = function, nodes, copies

    def moments(self, times, record):
        return self.function(times, record)

    def quadrature(self, batch, num_times):
        rule = np.polynomial.legendre.leggauss(self.nodes)
        points, weights = (torch.tensor(part).repeat(self.copies) for part in rule)
        times, record = batch.rows.times, batch.rows.record
        half = (times.diff() * (record.diff() == 0))[:, None] / 2
        nodes, weights = times[:-1, None] + half * (points + 1), half * weights / self.copies
        return Quadrature(nodes.flatten(), record[:-1].repeat_interleave(len(points)), weights.flatten())


class Deterministic(TimeAwareMarginal):
    """The encoder's variances as full matrices, so that the objective draws nothing."""

    def forward(self, batch, system=None):
        encoded = super().forward(batch, system)

        def moments(times, record):
            mean, variance, mean_rate, rate = encoded.moments(times, record)
            return StateMoments(mean, variance.diag_embed(), mean_rate, rate.diag_embed())

        return Posterior(moments, nodes=3)


class Exact(Marginal):
    """A user's own marginal: the oscillator's exact posterior, or its diagonal."""

    def __init__(self, diagonal=False):
        super().__init__()
        self.diagonal = diagonal

    def forward(self, batch, system):
        def moments(times, record):
            times, index = times.unique(return_inverse=True)
            mean, covariance, mean_rate, rate = (part[index] for part in exact_moments(times.numpy()))
            if self.diagonal:
                covariance, rate = covariance.diagonal(dim1=1, dim2=2), rate.diagonal(dim1=1, dim2=2)
            return StateMoments(mean, covariance, mean_rate, rate)

        return Posterior(moments, nodes=24, copies=500 if self.diagonal else 1)


def exact_moments(times, step=1e-7):
    now, later = (OSCILLATOR.posterior(TIMES, VALUES, times + shift) for shift in (0, step))
    rates = ((after - before) / step for before, after in zip(now, later, strict=True))
    return StateMoments(*map(torch.tensor, (*now, *rates)))


def oscillator(marginal):
    """The model whose drift is known to be the oscillator's."""
    drift = GPDrift(torch.randn(4, 2, dtype=torch.float64), mean_module=AffineMean(2, 2))
    drift.mean_module.weights.data[:, :2] = torch.tensor(OSCILLATOR.matrix)
    drift.covar_module.outputscale = 1e-14
    likelihood = GaussianLikelihood().double()
    likelihood.noise = OSCILLATOR.noise
    return GPSDE(
        drift.requires_grad_(False),
        marginal,
        likelihood.requires_grad_(False),
        OSCILLATOR.diffusion,
        emission=OSCILLATOR.emission,
        initial_distribution=MultivariateNormal(torch.zeros(2), torch.eye(2)),
    )


def bound(model, records, **options):
    """The terms in nats for the given records."""
    batch = collate(records)
    mll = SDEMatchingELBO(model.likelihood, model, len(batch.values), **options)
    return torch.stack(mll.terms(model(batch), batch.values)).detach()


def total(terms):
    return float(terms[0] - terms[1:].sum())


def nonlinear(marginal):
    """Two states and one control, with q(u) far from the prior."""
    drift = GPDrift(torch.randn(6, 3, dtype=torch.float64), num_tasks=2)
    for parameter in drift.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return GPSDE(drift, marginal(2, 2, hidden_size=8), GaussianLikelihood(), DIFFUSION)


def unequal_records(lengths=(3, 12, 5, 7)):
    records = []
    for rows in lengths:
        values = torch.randn(rows, 2)
        values[1, 0] = values[1 : rows // 2] = torch.nan
        records.append(TimeSeries((0.1 + torch.rand(rows)).cumsum(0), values, torch.randn(rows)))
    return records


def test_the_trace_term_is_the_average_over_sampled_drifts():
    model = nonlinear(TimeAwareMarginal)
    output = model(collate(unequal_records()))
    moments = output.posterior.moments(torch.rand(5).double(), torch.zeros(5).long())
    controls = torch.randn(5, 1).double()
    states, target = diagonal_posterior_drift(*moments, DIFFUSION @ DIFFUSION.T, torch.randn_like(moments.mean))
    nodes = Nodes(states.T[:, None], target.T[:, None], controls.T, torch.ones(1, 5).double())
    found, _ = dynamics_kl(output.system, nodes, output.system.precision, nodes.prior(output.system))
    posterior = model.drift.eval()(torch.cat([states, controls], -1))

    def mismatch(drift):
        return 0.5 * ((target - drift) @ DIFFUSION.inverse().T).square().sum(-1)

    draws = mismatch(posterior.sample(torch.Size([100_000])))
    error = draws.std(0) / len(draws) ** 0.5
    assert ((found - draws.mean(0)).abs() < 4 * error).all()
    assert (found - mismatch(posterior.mean) > 40 * error).all()


@pytest.mark.parametrize("diagonal", [True, False])
def test_simulating_the_posterior_sde_gives_back_its_marginals(diagonal):
    steps, count = 300, 10_000
    times = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
    if diagonal:
        marginal = TimeAwareMarginal(2, 2, hidden_size=8).double().requires_grad_(False)
        marginal.head[-1].weight *= 25  # an untrained head hardly moves
        marginal.head[-1].bias[2:] = 0.5
        posterior = marginal(collate(TimeSeries([0, 0.3, 0.5, 1], 3 * torch.randn(4, 2))))
        path, root = posterior.moments(times, torch.zeros_like(times).long()), DIFFUSION
    else:  # any Jacobian must do, and the identity is this drift's diffusion
        mean, root = times[:, None] ** torch.tensor([1, 2]), torch.eye(2).double()
        change = torch.tensor([[-0.5, 0.6], [0.6, 1.0]]).double().expand(steps + 1, 2, 2)
        mean_rate = torch.stack([torch.ones_like(times), 2 * times], -1)
        path = StateMoments(mean, root + times[:, None, None] * change, mean_rate, change)
        jacobian = torch.tensor([[0.5, 2.0], [-3.0, -1.0]]).double()
        slopes = jacobian + best_correction(jacobian, path.covariance, path.covariance_rate)

    states = MultivariateNormal(path.mean[0], path.covariance_matrix[0]).sample([count])
    for k in range(steps):
        now = StateMoments(*(part[k] for part in path))
        if diagonal:
            drift = diagonal_posterior_drift(*now, root @ root.T, (states - now.mean) / now.covariance.sqrt())[1]
        else:
            drift = now.mean_rate + (states - now.mean) @ slopes[k].T
        states = states + drift / steps + torch.randn(count, 2).double() @ root.T / steps**0.5
        if (k + 1) % 100 == 0:
            white = (states - path.mean[k + 1]) @ torch.linalg.cholesky(path.covariance_matrix[k + 1]).inverse().T
            assert white.mean(0).abs().max() < 0.05
            assert (white.T.cov() - torch.eye(2)).abs().max() < 0.07


def test_exact_marginals_give_the_evidence_and_their_diagonals_less():
    series, evidence = TimeSeries(TIMES, VALUES), OSCILLATOR.log_evidence(TIMES, VALUES)
    assert evidence == pytest.approx(0.4169116, abs=1e-7)
    assert total(bound(oscillator(Exact()), series)) == pytest.approx(evidence, abs=1e-4)
    assert total(bound(oscillator(Exact(diagonal=True)), series)) == pytest.approx(-5.51, abs=0.2)


def test_a_users_marginal_also_smooths_and_forecasts():
    model, series = oscillator(Exact()), TimeSeries(TIMES, VALUES)
    past, future = model.smooth(series, [1.0]), model.forecast(series, [3.5], num_samples=4000, seed=0)
    mean, covariance = OSCILLATOR.posterior(TIMES, VALUES, np.array([1.0, 3.5]))
    assert [past.mean.item(), future.mean.item()] == pytest.approx(mean[:, 0], abs=1e-3)
    stddev = np.sqrt(covariance[:, 0, 0] + OSCILLATOR.noise)
    assert [past.stddev.item(), future.stddev.item()] == pytest.approx(stddev, rel=0.05)


def fit(model, records, steps, **options):
    batch = collate(records)
    mll = SDEMatchingELBO(model.likelihood, model, len(batch.values), **options)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, betas=(0.9, 0.95), fused=True)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -mll(model(batch), batch.values)
        loss.backward()
        optimizer.step()


def test_a_trained_encoder_stays_under_the_evidence():
    model, series = oscillator(TimeAwareMarginal(1, 2, hidden_size=16)), TimeSeries(TIMES, VALUES)
    before = total(bound(model, series, num_times=5000))
    fit(model, series, 200, num_times=64)
    evidence = OSCILLATOR.log_evidence(TIMES, VALUES)
    assert before < evidence - 100 < evidence - 20 < total(bound(model, series, num_times=5000)) < evidence


@pytest.mark.parametrize("size", [2, 3])
def test_a_batch_equals_its_records_one_at_a_time(size):
    model, records = nonlinear(Deterministic), unequal_records()[:size]  # the model has two states
    together, apart = bound(model, records), torch.stack([bound(model, series) for series in records])
    assert_close(together[:3], apart[:, :3].sum(0))
    assert_close(together[3].expand(size), apart[:, 3])


@pytest.mark.parametrize("num_records", [4, None])
@pytest.mark.parametrize("count_empty_rows", [True, False])
def test_minibatches_average_to_the_full_objective(num_records, count_empty_rows):
    model, records = nonlinear(Deterministic), unequal_records()
    full = collate(records)
    num_data = len(full.values) if count_empty_rows else len(full.observed)
    expected = SDEMatchingELBO(model.likelihood, model, num_data, num_records=4)(model(full), full.values)
    mll = SDEMatchingELBO(model.likelihood, model, num_data, num_records=num_records)

    def epoch(size):
        batches = [collate(records[start : start + size]) for start in range(0, 4, size)]
        return torch.stack([mll(model(batch), batch.values) for batch in batches])

    if num_records is None:
        epoch(1)  # counts the records
    for size in (1, 2):
        assert_close(epoch(size).mean(), expected)


def test_single_sample_is_unbiased_for_the_default_and_noisier():
    model, records = nonlinear(TimeAwareMarginal), unequal_records()
    batch, draws = collate(records * 100), []
    with torch.no_grad():
        output = model(batch)
        for estimator in ("stratified", "single_sample"):
            mll = SDEMatchingELBO(model.likelihood, model, 27, num_records=4, estimator=estimator)
            draws.append(torch.tensor([mll.terms(output, batch.values)[:3:2] for _ in range(30)]))
    default, single = draws
    error = ((default.var(0) + single.var(0)) / len(single)).sqrt()
    assert (error < 0.02 * default.mean(0).abs()).all()
    assert ((default.mean(0) - single.mean(0)).abs() < 4 * error).all()
    assert (default.std(0) < 0.7 * single.std(0)).all()


class Penalty(gpytorch.mlls.AddedLossTerm):
    def loss(self):
        return torch.tensor(0.25, dtype=torch.float64)


def test_gpytorch_conventions():
    model, batch = nonlinear(Deterministic), collate(unequal_records())
    model.initial_module.requires_grad_(False)

    def objective(**options):
        return SDEMatchingELBO(model.likelihood, model, 27, **options)(model(batch), batch.values)

    plain, (records, kl, no_prior) = objective(), objective(combine_terms=False)
    assert plain.item() == pytest.approx(total(bound(model, list(batch.series))) / 27)
    assert_close(kl, model.drift.variational_strategy.kl_divergence() / 27)
    assert_close(records - kl, plain)
    assert no_prior == 0
    assert_close(objective(beta=0.25), plain + 0.75 * kl)

    kernel, density = model.drift.covar_module, gpytorch.priors.GammaPrior(*torch.tensor([2.0, 3.0]).double())
    kernel.register_prior("outputscale_prior", density, "outputscale")
    model.likelihood.register_prior("noise_prior", density, "noise")
    prior = (density.log_prob(kernel.outputscale).sum() + density.log_prob(model.likelihood.noise).sum()) / 27
    assert_close(objective(), plain + prior)

    model.drift.register_added_loss_term("penalty")
    model.drift.update_added_loss_term("penalty", Penalty())
    assert_close(objective(), plain + prior - 0.25)
    assert_close(objective(combine_terms=False), (records, kl, prior, Penalty().loss()))


class HandWritten(gpytorch.models.ApproximateGP):
    def __init__(self):
        shape = torch.Size([2])
        distribution = variational.CholeskyVariationalDistribution(8, batch_shape=shape)
        strategy = variational.VariationalStrategy(self, torch.randn(2, 8, 2), distribution)
        super().__init__(variational.IndependentMultitaskVariationalStrategy(strategy, num_tasks=2))
        self.mean = gpytorch.means.ConstantMean(batch_shape=shape)
        matern = gpytorch.kernels.MaternKernel(batch_shape=shape)
        self.kernel = gpytorch.kernels.ScaleKernel(matern, batch_shape=shape)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def test_a_hand_written_multitask_gp_learns_a_rotation():
    times = torch.linspace(0, 1.5, 6)
    angles = times + torch.linspace(0, 6, 16)[:, None]
    circles = torch.stack([angles.cos(), angles.sin()], -1)
    drift, likelihood = HandWritten(), GaussianLikelihood().requires_grad_(False)
    likelihood.noise = 0.01
    model = GPSDE(drift, TimeAwareMarginal(2, 2, hidden_size=16), likelihood, diffusion=0.2)
    fit(model, [TimeSeries(times, circle) for circle in circles], 150)
    states = circles.flatten(0, 1)
    learned = drift.eval()(states).mean.detach()
    assert (learned - states.flip(-1) * torch.tensor([-1, 1])).square().mean().sqrt() < 0.2  # 0.71 untrained
    assert_close(model.predict_drift(states).mean, learned, rtol=0, atol=1e-3)


def test_misuse_gets_its_remedy():
    model, batch = nonlinear(TimeAwareMarginal), collate(unequal_records())
    with pytest.raises(ValueError, match=r"Pass model\.likelihood"):
        SDEMatchingELBO(GaussianLikelihood(), model, 27)
    with pytest.raises(ValueError, match="contradicts"):
        SDEMatchingELBO(model.likelihood, model, 27, num_times=4, estimator="single_sample")
    with pytest.raises(ValueError, match=r"Pass batch\.values"):
        SDEMatchingELBO(model.likelihood, model, 27)(model(batch), batch.values[1:])
