"""GPyTorch's standard loop, with no call around it, learns the law in whatever units the data come."""

import copy
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import variational

from gpytorch_sde import (
    GPSDE,
    GPDrift,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeAwareMarginal,
    TimeSeries,
    collate,
    initialize,
    select_inducing_points,
)
from gpytorch_sde.marginals.search import first_path
from gpytorch_sde.models import UnitsWarning

GRID = np.linspace(-1.5, 1.5, 13)[:, None]


def law(x):
    return -2 * np.tanh(2 * x)


def paths(count=24, rows=12):
    """Times and noisy values of dx = law(x) dt + 0.1 dW."""
    rng = np.random.default_rng(0)
    x, states = np.linspace(-2, 2, count), []
    for _ in range(rows):
        states.append(x)
        for _ in range(10):
            x = x + 0.01 * law(x) + 0.01 * rng.normal(size=count)
    return 0.1 * np.arange(rows), np.array(states).T + rng.normal(0, 0.03, (count, rows))


def records(level=0.0, size=1.0, dates=False):
    times, values = paths()
    if dates:  # one unit of time is a day
        times = np.datetime64("2024-01-01") + (86400 * times).round().astype("timedelta64[s]")
    return [TimeSeries(times, level + size * row) for row in values]


class Textbook(gpytorch.models.ApproximateGP):
    def __init__(self, points, distribution=variational.CholeskyVariationalDistribution):
        super().__init__(variational.VariationalStrategy(self, points, distribution(len(points))))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def refined():
    return TimeAwareMarginal(1, 1, hidden_size=8, refine=True)


def build(data, drift=GPDrift, marginal=refined, **options):
    torch.manual_seed(0)
    return GPSDE(
        drift(select_inducing_points(data, 10)), marginal(), gpytorch.likelihoods.GaussianLikelihood(), **options
    )


def loss_of(model, data):
    batch = collate(data)
    return -SDEMatchingELBO(model.likelihood, model, sum(map(len, data)))(model(batch), batch.values)


def train(model, data, steps, rate=0.05):
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model, data).backward()
        optimizer.step()
    return model


def drift_error(model):
    return np.linalg.norm(model.predict_drift(GRID).mean.numpy() - law(GRID)) / np.linalg.norm(law(GRID))


@pytest.mark.parametrize(("drift", "marginal"), [(GPDrift, refined), (Textbook, refined), (GPDrift, SmoothingMarginal)])
def test_adam_from_scratch_learns_the_drift_and_the_noise(drift, marginal):
    model = train(build(records(), drift, marginal), records(), 70)
    assert drift_error(model) < 0.15
    assert float(model.noise.sqrt()) == pytest.approx(0.03, rel=0.35)


@pytest.mark.parametrize("drift", [GPDrift, Textbook])
@pytest.mark.parametrize(("level", "size", "dates"), [(300.0, 40.0, False), (0.0, 1e-4, True)])
def test_training_takes_the_same_course_in_any_units(drift, level, size, dates):
    data = records(level, size, dates)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = train(build(data, drift), data, 8)
    told = [str(warning.message) for warning in caught if warning.category is UnitsWarning]
    assert len(told) == (drift is Textbook) and all("initialize" in message for message in told)
    found = model.predict_drift(level + size * GRID).mean * (86400 if dates else 1) / size
    expected = train(build(records(), drift), records(), 8).predict_drift(GRID).mean
    assert expected.abs().max() > 0.5
    torch.testing.assert_close(found, expected, atol=0.05, rtol=0)


def test_inducing_points_that_lie_far_from_the_data_move_there():
    data = records(300.0, 40.0)
    model = train(build(data, lambda points: GPDrift(torch.linspace(-2, 2, 10))), data, 1)
    points = model.drift.variational_strategy.base_variational_strategy.inducing_points
    assert 200 < points.min() < 280 and 320 < points.max() < 400


def test_the_start_keeps_what_the_user_chose():
    data, start = records(300.0, 40.0), torch.distributions.MultivariateNormal(torch.tensor([290.0]), 9 * torch.eye(1))
    model = build(data, diffusion=4.0, initial_distribution=start)
    model.likelihood.noise = 1.5
    loss_of(model, data)
    assert model.scaling.values.scale > 10
    found = model.diffusion, model.noise, model.initial_distribution.mean, model.initial_distribution.variance
    assert [float(value) for value in found] == pytest.approx([4.0, 1.5, 290.0, 9.0], rel=1e-5)


def test_the_papers_form_is_left_as_it_was_built_on_data_of_unit_size():
    model = build(records(), marginal=lambda: TimeAwareMarginal(1, 1, hidden_size=8))
    before = copy.deepcopy(model.drift.state_dict())
    loss_of(model, records())
    torch.testing.assert_close(model.drift.state_dict(), before)


def test_a_group_can_ask_for_adams_own_steps():
    data = records(300.0, 40.0)
    for standardize, expected in (
        (False, 0.01),
        (True, 0.01 * float(select_inducing_points(data, 10).std(correction=0))),
    ):
        model = train(build(data), data, 2, rate=1e-3)
        points = model.drift.variational_strategy.base_variational_strategy.inducing_points
        optimizer, before = (
            torch.optim.Adam([{"params": [points], "standardize": standardize}], 0.01, eps=1e-30),
            points.clone(),
        )
        optimizer.step()
        assert (points - before).abs().flatten().tolist() == pytest.approx([expected] * 10, rel=0.02)


def test_adam_after_initialize_keeps_the_drift_of_dated_records():
    data = records(dates=True)
    mean = gpytorch.means.LinearMean(1, torch.Size([1]))
    model = initialize(build(data, lambda points: GPDrift(points, mean_module=mean)), data, encoder_steps=20)
    before = 86400 * model.predict_drift(GRID).mean
    after = 86400 * train(model, data, 20, rate=0.01).predict_drift(GRID).mean
    errors = [np.linalg.norm(drift.numpy() - law(GRID)) / np.linalg.norm(law(GRID)) for drift in (before, after)]
    assert errors[1] < errors[0] + 0.02 < 0.12


def test_the_refined_loss_is_a_bound_close_to_the_smoothers():
    data = records()
    model = train(build(data), data, 15).eval()
    best = copy.deepcopy(model)
    best.marginal = SmoothingMarginal(tolerance=1e-8).eval()
    with torch.no_grad():
        assert 0 < float(loss_of(model, data) - loss_of(best, data)) < 0.05


def test_the_network_is_taught_by_the_loss():
    data = records()
    model = build(data)

    def miss():
        alone = copy.deepcopy(model)
        alone.marginal.refine = False
        own, best = (alone.smooth(data[0], refine=refine).state_mean for refine in (False, True))
        return float((own - best).square().mean())

    train(model, data, 1)
    before = miss()
    train(model, data, 30)
    assert miss() < 0.1 * before


def test_a_step_goes_on_from_finer_knots_if_the_correction_fails(monkeypatch):
    def fail(*arguments):
        raise torch.linalg.LinAlgError("on purpose")

    data = records()[:3]
    model = train(build(data), data, 1)
    expected = loss_of(model, data).item()
    monkeypatch.setattr("gpytorch_sde.marginals.refinement.corrected", fail)
    monkeypatch.setattr(
        "gpytorch_sde.marginals.time_aware.first_path",
        lambda system, knots: first_path(system, knots.split(torch.full_like(knots.left, 2))),
    )
    model.zero_grad()
    (loss := loss_of(model, data)).backward()
    assert loss.item() == pytest.approx(expected, abs=0.1)
    assert all(0 < own.grad.norm() < torch.inf for own in model.marginal.gru.parameters())


def test_natural_gradients_train_the_inducing_values():
    data = records()
    model = build(data, lambda points: Textbook(points, variational.NaturalVariationalDistribution))
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=sum(map(len, data)), lr=0.3)
    adam = torch.optim.Adam(model.hyperparameters(), lr=0.1)
    for _ in range(25):
        model.zero_grad()
        loss_of(model, data).backward()
        natural.step()
        adam.step()
    assert drift_error(model) < 0.15


def test_a_deep_kernel_trains():
    class Deep(Textbook):
        def __init__(self, points):
            super().__init__(points)
            self.net = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)).double()

        def forward(self, x):
            return super().forward(self.net(x))

    assert drift_error(train(build(records(), Deep), records(), 60, rate=0.03)) < 0.2


def test_inducing_points_that_fill_up_few_rows_are_positive_where_the_rows_are():
    rows = torch.tensor([[1.0, -1.0], [2.0, 1.0], [90.0, 0.0]])
    points = select_inducing_points(rows, 16)
    assert len(points.unique(dim=0)) == 16 and points[:, 0].min() > 0 and points[:, 1].min() < -1
