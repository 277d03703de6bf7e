"""A fit that fails, is interrupted or is continued loses nothing."""

import gpytorch
import pytest
import torch
from own_parts import (
    MARGINALS,
    UsersGP,
    assert_same_state,
    linear_path,
    loss_of,
    make_marginal,
    make_model,
    normal,
    quick_fit,
    spiral,
    state_of,
)

from gpytorch_sde import GPSDE, TimeSeries
from gpytorch_sde.fitting import FitError, progress


class Flaky(gpytorch.likelihoods.StudentTLikelihood):
    """Raises ``error`` in the calls whose numbers are in ``when``. Without one, it spoils their result."""

    def __init__(self, when, error=None):
        super().__init__()
        self.when, self.error, self.calls = when, error, 0

    def forward(self, function_samples):
        self.calls += 1
        if self.calls in self.when:
            if self.error:
                raise self.error
            function_samples = function_samples + torch.inf
        return super().forward(function_samples)


class Root(gpytorch.means.Mean):
    """NaN wherever the first state is negative."""

    def forward(self, x):
        return x[..., 0].sqrt()


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("fault", ["drift", "emission", "likelihood", "exception"])
def test_when_all_fails_the_users_modules_are_as_they_were(fault, marginal):
    modules = {"drift": UsersGP().eval(), "marginal": make_marginal(marginal)}
    modules["emission"] = torch.nn.Linear(2, 2)
    if fault == "drift":
        modules["drift"].mean_module = Root()
    elif fault == "emission":
        modules["emission"] = torch.nn.Sequential(modules["emission"], torch.nn.Threshold(1e9, torch.nan))
    else:
        modules["likelihood"] = Flaky(range(8, 10**9), KeyError("mine") if fault == "exception" else None)
    modules["drift"].covar_module.raw_outputscale.requires_grad_(False)
    states, random = {name: state_of(module) for name, module in modules.items()}, torch.get_rng_state()
    with pytest.raises(KeyError if fault == "exception" else FitError, match=r"mine|Check that your own"):
        quick_fit(spiral(12), max_iterations=20 if marginal == "time_aware" else 1, **modules)
    for name, module in modules.items():
        assert_same_state(module, states[name])
        assert all(parameter.grad is None for parameter in module.parameters())
    assert not modules["drift"].training and not modules["drift"].covar_module.raw_outputscale.requires_grad
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize(
    ("error", "marginal"),
    [(None, "smoothing"), (torch.linalg.LinAlgError("singular"), "smoothing"), (None, "time_aware")],
)
def test_a_passing_failure_is_logged_and_the_fit_goes_on_improving(error, marginal, monkeypatch, caplog):
    series, steps = spiral(10), 12 if marginal == "smoothing" else 120

    def bound_with(likelihood, steps):
        torch.manual_seed(0)
        model = quick_fit(series, likelihood=likelihood, marginal=make_marginal(marginal), max_iterations=steps)
        return -len(series) * loss_of(model, series).item()

    def fail_at_the_next_call(self, stage, *arguments):
        if flaky.calls > calls_before_training and not flaky.when and stage != "final":
            flaky.when = range(flaky.calls + 3, flaky.calls + 5)

    def count(self, stage, *arguments):
        counts.extend([counter.calls] * (stage != "final"))

    counter, counts = Flaky(()), []
    monkeypatch.setattr(progress.Progress, "draw", count)
    early, flaky = bound_with(counter, steps // 3), Flaky((), error)
    calls_before_training = counts[-1] // 2
    monkeypatch.setattr(progress.Progress, "draw", fail_at_the_next_call)
    with caplog.at_level("INFO", "gpytorch_sde"):
        disturbed = bound_with(flaky, steps)
    assert flaky.calls > flaky.when[0] and "numerical failure" in caplog.text
    assert disturbed > early - 0.05  # the smoother has converged in both, to its tolerance


def interrupt(monkeypatch, stage, error=KeyboardInterrupt):
    """Raise ``error`` at the second report of a stage."""
    seen = []

    def draw(self, name, *arguments):
        seen.append(name)
        if seen.count(stage) == 2:
            raise error

    monkeypatch.setattr(progress.Progress, "draw", draw)


def double_well():
    states = [torch.tensor([-1.8, -0.3, 0.2, 1.7], dtype=torch.float64)]
    for kick in normal(36, 4):
        states.append(states[-1] + 0.075 * (states[-1] - states[-1] ** 3) + 0.01 * kick)
    table = torch.stack(states[::4], -1) + 0.003 * normal(4, 10, seed=1)
    return [TimeSeries(0.3 * torch.arange(10), row) for row in table]


@pytest.mark.parametrize(
    ("stage", "options"),
    [
        ("linear", {}),
        ("gp", {}),
        ("linear", {"drift": True}),
        ("gp", {"diffusion": 0.05}),
        ("adam", {"marginal": "time_aware", "diffusion": 0.05, "max_iterations": 51}),
    ],
)
def test_ctrl_c_returns_a_model_that_can_go_on(stage, options, monkeypatch):
    records = double_well()
    if "drift" in options:
        options = {"drift": UsersGP(None, latents=1, inducing=torch.linspace(-1.5, 1.5, 5))}
    interrupt(monkeypatch, stage)
    with pytest.warns(UserWarning, match="interrupted"):
        model = quick_fit(records, **{"max_iterations": 4, **options})
    monkeypatch.undo()
    assert model.stop_reason == "interrupted" and not model.training
    if "diffusion" in options:
        assert model.diffusion.item() == pytest.approx(0.05)
    else:
        assert (model.smooth(records[0]).mean - records[0].values).abs().max() < 0.3
    assert quick_fit(records, model=model).stop_reason != "interrupted"


def test_a_fit_that_died_resumes_from_its_checkpoint_to_the_same_optimum(tmp_path, monkeypatch):
    records, path, options = double_well(), tmp_path / "fit.pt", {"max_iterations": 15}
    whole = quick_fit(records, num_inducing=6, **options)
    monkeypatch.setattr(progress, "_CHECKPOINT_SECONDS", 0.0)
    interrupt(monkeypatch, "gp", MemoryError)
    with pytest.raises(MemoryError):
        quick_fit(records, num_inducing=6, checkpoint=path, **options)
    monkeypatch.undo()
    saved = GPSDE.load(path)
    steps = len(saved.history)
    resumed = quick_fit(records, model=saved, checkpoint=path, **options)
    assert resumed is saved and len(resumed.history) > steps > 0
    assert resumed.history[-1]["bound"] > whole.history[-1]["bound"] - 2
    assert resumed.noise < 1e-4  # far below the floor that the first stages keep to
    assert_same_state(GPSDE.load(path), state_of(resumed))


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("origin", ["fitted", "built"])
def test_a_model_goes_on_training_on_new_records(origin, marginal):
    model = make_model("matern", marginal)
    if origin == "fitted":
        model = quick_fit(spiral(), marginal=make_marginal(marginal))
    times, states = linear_path(20, torch.tensor([[-0.1, -2.0], [2.0, -0.1]]).double(), seed=3)
    new = TimeSeries(times, states + 0.05 * normal(20, 2))
    before, units = loss_of(model.double(), new), state_of(model.scaling)
    assert quick_fit(new, model=model, max_iterations=4) is model
    assert loss_of(model, new) < before
    assert_same_state(model.scaling, units)


def test_a_failed_continuation_keeps_the_fitted_model():
    series, likelihood = spiral(10), Flaky(())
    model = quick_fit(series, likelihood=likelihood, max_iterations=1)
    state, history, reason = state_of(model), list(model.history), model.stop_reason
    likelihood.when = range(likelihood.calls + 4, 10**9)
    with pytest.raises(FitError):
        quick_fit(spiral(10, seed=1), model=model)
    assert_same_state(model, state)
    assert (model.history, model.stop_reason, model.training) == (history, reason, False)


@pytest.mark.parametrize("marginal", MARGINALS)
def test_a_seed_fixes_the_fit_and_the_global_random_state_is_left_alone(marginal):
    series, models = spiral(20, channels=1), []
    for global_seed, seed in ((1, 0), (2, 0), (1, 5)):
        state = torch.manual_seed(global_seed).get_state()
        models.append(quick_fit(series, state_dim=2, marginal=marginal, seed=seed, max_iterations=1))
        models[-1].smooth(series).samples.sum()
        models[-1].forecast(series, [6.0], num_samples=4, seed=0).samples.sum()
        assert torch.equal(torch.get_rng_state(), state)
    assert_same_state(models[0], state_of(models[1]))
    with pytest.raises(AssertionError):
        assert_same_state(models[0], state_of(models[2]))
