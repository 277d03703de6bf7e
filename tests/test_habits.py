"""What a GPyTorch user takes for granted: checkpoints, validation, gradients, metrics and the usual tools."""

import copy
import io

import gpytorch
import numpy as np
import pytest
import torch
from test_plain_loop import GRID, Textbook, build, loss_of, records, refined, train
from torch.utils.data import DataLoader

from gpytorch_sde import GPSDE, GPDrift, SDEMatchingELBO, SmoothingMarginal, TimeAwareMarginal, TimeSeries, collate

MARGINALS = {
    "paper": lambda: TimeAwareMarginal(1, 1, hidden_size=8),
    "refined": refined,
    "smoothing": SmoothingMarginal,
}


@pytest.mark.filterwarnings("ignore::gpytorch_sde.models.UnitsWarning")
@pytest.mark.parametrize("drift", [GPDrift, Textbook])
def test_a_state_dict_holds_the_whole_model(drift):
    data = [TimeSeries(3600 * r.times, r.values, value_names=["level"]) for r in records(300.0, 40.0)]
    model, file = train(build(data, drift), data, 3), io.BytesIO()
    torch.save(model.state_dict(), file)
    restored = build(records(), drift)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for name in ("mean", "stddev"):
        found, expected = (getattr(own.predict_drift(300 + 40 * GRID), name) for own in (restored, model))
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=0)
    torch.testing.assert_close(loss_of(restored, data), loss_of(model, data))
    with pytest.raises(ValueError, match="value names"):
        restored.smooth(TimeSeries([0, 1], [300.0, 301.0], value_names=["depth"]))


@pytest.mark.parametrize("marginal", MARGINALS)
def test_a_model_from_the_loop_loads_from_its_file_alone(marginal, tmp_path):
    data = records(300.0, 40.0)
    model = train(build(data, marginal=MARGINALS[marginal]), data, 2)
    model.drift.variational_strategy.base_variational_strategy.jitter_val = 1.0
    model.save(tmp_path / "model.pt")
    found, expected = (own.predict_drift(300 + 40 * GRID) for own in (GPSDE.load(tmp_path / "model.pt"), model))
    torch.testing.assert_close((found.mean, found.stddev), (expected.mean, expected.stddev), rtol=1e-9, atol=0)


@pytest.mark.parametrize("marginal", MARGINALS)
@pytest.mark.parametrize("level", [0.0, 300.0])
def test_scoring_held_out_records_changes_nothing(marginal, level):
    data, losses = records(level), []
    for validate in (False, True):
        model = build(data, marginal=MARGINALS[marginal])
        mll, batch, held_out = SDEMatchingELBO(model.likelihood, model, 288), collate(data[:8]), collate(data[0][:5])
        if validate:
            with torch.no_grad():
                assert mll.eval()(model(held_out), held_out.values).isfinite()
        torch.manual_seed(1)
        losses.append(mll.train()(model(batch), batch.values))
    assert losses[0] == losses[1]


def test_the_held_out_loss_is_per_row():
    data = records()
    model = train(build(data), data, 3).eval()
    mll = SDEMatchingELBO(model.likelihood, model, 288, combine_terms=False).eval()

    def per_row(part):
        batch = collate(part)
        return float(mll(model(batch), batch.values)[0].detach())

    short = data[3][:4]
    assert per_row([data[0], short]) == pytest.approx((12 * per_row([data[0]]) + 4 * per_row([short])) / 16)


@pytest.mark.parametrize("what", ["values", "controls", "impulses"])
@pytest.mark.parametrize("marginal", ["refined", "smoothing"])
def test_gradients_reach_what_made_the_data(what, marginal):
    times = torch.linspace(0, 3, 13).double()
    drift = GPDrift(torch.randn(6, 2).double(), 1, mean_module=gpytorch.means.LinearMean(2, torch.Size([1])))
    drift.covar_module.outputscale = 1e-4
    own = refined() if marginal == "refined" else SmoothingMarginal(tolerance=1e-9)
    model = GPSDE(drift, own, gpytorch.likelihoods.GaussianLikelihood(), 0.3, impulse_gain=[[1.0]]).eval()

    def loss(gain):
        parts = {"values": times.cos(), "controls": torch.ones(13, 1).double(), "impulses": torch.ones(2, 1).double()}
        parts[what] = parts[what] * gain ** torch.arange(len(parts[what])).view(-1, *[1] * (parts[what].dim() - 1))
        return loss_of(model, [TimeSeries(times, **parts, impulse_times=[0.6, 2.1])])

    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(loss(gain), gain)
    expected = (loss(gain.detach() + 1e-4) - loss(gain.detach() - 1e-4)).item() / 2e-4
    assert abs(expected) > 1e-3 and float(found) == pytest.approx(expected, rel=0.01)


@pytest.fixture(scope="module")
def trained():
    data = records(300.0, 40.0, dates=True)
    return train(build(data), data, 5).eval()


def test_the_drifts_joint_distribution_is_the_modules_own(trained):
    states = torch.tensor(300 + 40 * GRID)
    joint, own, pointwise = trained.drift_distribution(states), trained.drift(states), trained.predict_drift(states)
    assert isinstance(joint, gpytorch.distributions.MultitaskMultivariateNormal)
    scale = float(own.covariance_matrix.detach().max())
    torch.testing.assert_close(joint.covariance_matrix, own.covariance_matrix, atol=1e-4 * scale, rtol=0)
    torch.testing.assert_close(joint.confidence_region(), pointwise.confidence_region(), atol=0, rtol=1e-6)
    draws = trained.drift_distribution([[300.0], [300.1]]).rsample(torch.Size([200]))[..., 0]
    assert torch.corrcoef(draws.mT)[0, 1] > 0.99


def test_gpytorchs_metrics_read_a_forecast():
    model = GPSDE(GPDrift(torch.randn(6, 2)), SmoothingMarginal(), gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
    ahead = model.forecast(TimeSeries([0, 1, 2], torch.randn(3, 2)), [3, 4, 5], seed=0)
    errors = gpytorch.metrics.mean_absolute_error(ahead.to_gaussian(), ahead.mean + torch.tensor([0.1, 10.0]))
    assert errors.tolist() == pytest.approx([0.1, 10.0], rel=1e-4)
    torch.testing.assert_close(
        ahead.confidence_region(), (ahead.mean - 2 * ahead.stddev, ahead.mean + 2 * ahead.stddev)
    )


@pytest.mark.parametrize("drift", [GPDrift, Textbook])
@pytest.mark.parametrize("moment", ["mean", "stddev"])
def test_torch_func_differentiates_and_maps_the_drift(drift, moment):
    model = train(build(records(), drift), records(), 3)
    states, step = torch.tensor(GRID[::4]), 1e-4

    def f(x):
        return getattr(model.predict_drift(x), moment)

    slopes = (f(states + step) - f(states - step)) / (2 * step)
    bends = (f(states + step) - 2 * f(states) + f(states - step)) / step**2
    for transform, expected in ((torch.func.jacrev, slopes), (torch.func.jacfwd, slopes), (torch.func.hessian, bends)):
        torch.testing.assert_close(torch.vmap(transform(f))(states).flatten(), expected.flatten(), atol=1e-3, rtol=1e-3)
    assert model.training and all(parameter.requires_grad for parameter in model.drift.parameters())


def test_a_loader_with_workers_gives_the_same_batches(trained):
    data = records(300.0, 40.0, dates=True)[:4]
    with torch.no_grad():
        losses = [
            [loss_of(trained, batch.series) for batch in DataLoader(data, 2, collate_fn=collate, num_workers=workers)]
            for workers in (0, 1)
        ]
    assert losses[0] == losses[1]


def test_a_loader_pins_a_batch_whole(monkeypatch):
    pinned = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: pinned.append(tensor) or tensor)
    batch = collate(TimeSeries([0, 1], [1.0, 2.0], controls=[3.0, 4.0])).pin_memory()
    assert all(any(part is own for own in pinned) for part in (batch.series[0].values, batch.series[0].controls))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_lightning_takes_the_steps_of_the_plain_loop(precision):
    lightning = pytest.importorskip("lightning")
    data = records(300.0, 40.0)
    model = build(data)
    expected = train(copy.deepcopy(model), data, 3).predict_drift(300 + 40 * GRID).mean

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.mll = model, SDEMatchingELBO(model.likelihood, model, 288)

        def training_step(self, batch):
            return -self.mll(self.model(batch), batch.values)

        validation_step = training_step

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.05)

    trainer = lightning.Trainer(
        max_epochs=3,
        precision=precision,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(Task(), DataLoader(data, 24, collate_fn=collate), DataLoader(data[:2], collate_fn=collate))
    np.testing.assert_allclose(model.predict_drift(300 + 40 * GRID).mean, expected, rtol=1e-6)
