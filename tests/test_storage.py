"""One file holds the whole model."""

import json
import os
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import saved_cases
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.priors import GammaPrior, HalfCauchyPrior, NormalPrior
from own_parts import (
    TWO,
    UsersGP,
    assert_same_state,
    composite,
    loss_of,
    make_marginal,
    make_model,
    points,
    quick_fit,
    spiral,
    state_of,
    with_priors,
)
from test_plain_loop import Textbook
from torch.testing import assert_close

from gpytorch_sde import GPSDE, GPDrift, SmoothingMarginal, TimeAwareMarginal, TimeSeries
from gpytorch_sde.likelihoods import PoissonLikelihood
from gpytorch_sde.parts.form import Candidate, Candidates, Component, Form

FIXTURES = Path(__file__).parent / "fixtures"
BINARY = TimeSeries([0.0, 0.3, 0.5], [[0, 1], [1, 1], [1, 0]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


def forecast(model, series):
    controls = None if series.controls is None else [0.5]
    return model.forecast(series, series.times[-1:] + 0.2, controls, num_samples=4, seed=0).samples


def assert_same_model(loaded, model, series):
    assert_same_state(loaded, state_of(model))
    frozen = [{name: p.requires_grad for name, p in m.named_parameters()} for m in (loaded, model)]
    assert frozen[0] == frozen[1] and not loaded.training
    for name in (
        "interpolation",
        "value_names",
        "control_names",
        "clock_time",
        "history",
        "stop_reason",
        "form",
        "candidates",
    ):
        assert getattr(loaded, name) == getattr(model, name)
    assert torch.equal(forecast(loaded, series), forecast(model, series))
    assert_close(loss_of(loaded, series), loss_of(model, series))  # which holds the priors


def shaken(model):
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"interpolation": "cubic"},
        {"state_dim": 3},
        {"state_dim": 1, "stable": True},
        {"marginal": "time_aware", "diffusion": 0.1, "noise": 0.01, "linear_mean": -torch.eye(2, 3)},
        {"emission": [[1.0, 0.5], [0.0, 2.0]], "marginal": SmoothingMarginal(window=6, tolerance=0.1)},
    ],
)
def test_what_fit_gpsde_builds_loads_without_help(options, path):
    raw = spiral(10, controls=True)
    series = TimeSeries(raw.times, raw.values, raw.controls, value_names=np.array(["a", "b"]))
    model = quick_fit(series, max_iterations=1, **options)
    model.save(path)
    state = torch.get_rng_state()
    loaded = GPSDE.load(str(path))
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_model(loaded, model, series)


def drift_with(kernel=None, mean=None, **options):
    return GPDrift(points(), covar_module=kernel, mean_module=mean, **options)


BUILT_IN = {
    "default": lambda: make_model(drift_with(), diffusion=0.2),
    "per_output_points": lambda: make_model(GPDrift(points().repeat(2, 1, 1), learn_inducing_locations=False)),
    "composite": lambda: make_model(drift_with(composite(), means.LinearMean(2, TWO)), "time_aware"),
    "priors": lambda: make_model(drift_with(with_priors(), means.ConstantMean(NormalPrior(0, 2), None, TWO))),
    "more_kernels": lambda: make_model(
        drift_with(kernels.RQKernel(ard_num_dims=2) + kernels.PeriodicKernel() * kernels.PolynomialKernel(2)),
        "time_aware",
    ),
    "active_dims": lambda: make_model(drift_with(kernels.ScaleKernel(kernels.MaternKernel(1.5, active_dims=[1])))),
    "encoder": lambda: GPSDE(
        drift_with(),
        TimeAwareMarginal(2, 2, hidden_size=3, encoder="uniform", learn_bandwidth=True, window=5),
        likelihoods.GaussianLikelihood(GammaPrior(2.0, 3.0), GreaterThan(1e-3), TWO),
        [[0.3, 0.0], [0.1, 0.2]],
        learn_diffusion=True,
        emission=torch.nn.Linear(2, 2, bias=False),
    ),
    "multitask": lambda: make_model(
        drift_with(), likelihood=likelihoods.MultitaskGaussianLikelihood(2, noise_prior=GammaPrior(2.0, 3.0))
    ),
    "correlated": lambda: make_model(drift_with(), likelihood=likelihoods.MultitaskGaussianLikelihood(2, 1)),
    "student_t": lambda: make_model(drift_with(), likelihood=likelihoods.StudentTLikelihood(TWO)),
    "laplace": lambda: make_model(drift_with(), likelihood=likelihoods.LaplaceLikelihood(TWO)),
    "bernoulli": lambda: make_model(drift_with(), likelihood=likelihoods.BernoulliLikelihood()),
    "poisson": lambda: make_model(drift_with(), likelihood=PoissonLikelihood()).double(),
    "narrowed": lambda: make_model(GPDrift(points().double())).float(),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_model_of_built_in_parts_loads_without_help(name, path):
    model = shaken(BUILT_IN[name]())
    model.save(path)
    loaded = GPSDE.load(path)
    saved = state_of(model)  # A step of training gives an encoder its bandwidth.
    assert_same_model(loaded, model, BINARY)
    loaded.save(path)
    assert_same_state(GPSDE.load(path), saved)


def test_a_new_process_gives_identical_forecasts(path):
    series = spiral(10)
    model = quick_fit(series, max_iterations=1)
    model.save(path)
    script = (
        "import json, sys, torch; from gpytorch_sde import GPSDE, TimeSeries; torch.set_num_threads(1)\n"
        "series = TimeSeries(*json.load(sys.stdin))\n"
        "result = GPSDE.load(sys.argv[1]).forecast(series, series.times[-1:] + 0.2, num_samples=4, seed=0)\n"
        "print(result.samples.tolist())"
    )
    data = json.dumps([series.times.tolist(), series.values.tolist()])
    output = subprocess.check_output([sys.executable, "-c", script, path], input=data, text=True)
    assert json.loads(output) == forecast(model, series).tolist()


def edited(change):
    model = make_model(drift_with(kernels.ScaleKernel(kernels.MaternKernel())))
    change(model)
    return model


def prior_on_the_square(model):
    model.drift.covar_module.register_prior("outputscale_prior", NormalPrior(0, 1), lambda k: k.outputscale**2)


class Subclass(GPSDE):
    pass


OWN = {
    "drift is a UsersGP": make_model,
    "emission is a": lambda: make_model(drift_with(), emission=torch.sinh),
    "closure of its own": lambda: edited(prior_on_the_square),
    "HalfCauchyPrior": lambda: make_model(drift_with(kernels.RBFKernel(lengthscale_prior=HalfCauchyPrior(1.0)))),
    "NormalPrior that is set up": lambda: make_model(
        drift_with(kernels.RBFKernel(lengthscale_prior=NormalPrior(0, 1, transform=torch.log)))
    ),
    "transform of its own": lambda: make_model(
        drift_with(kernels.RBFKernel(lengthscale_constraint=Positive(torch.cosh, torch.acosh)))
    ),
    "several places": lambda: make_model(drift_with(kernels.ProductKernel(*[kernels.RBFKernel()] * 2))),
    "ScaleKernel that is set up": lambda: edited(lambda model: setattr(model.drift.covar_module, "flavour", "own")),
    "Identity that is set up": lambda: edited(
        lambda model: model.emission.register_forward_hook(lambda *arguments: None)
    ),
    "is a Subclass": lambda: Subclass(drift_with(), make_marginal("smoothing"), PoissonLikelihood()),
    "further parts": lambda: edited(lambda model: model.register_buffer("extra", torch.randn(2))),
}


@pytest.mark.parametrize("reason", OWN)
def test_what_cannot_be_rebuilt_exactly_needs_an_instance(reason, path):
    model = shaken(OWN[reason]())
    model.save(path)
    with pytest.raises(ValueError, match=f"{reason}.*into=model"):
        GPSDE.load(path)
    instance = OWN[reason]()
    assert GPSDE.load(path, into=instance) is instance
    assert_same_model(instance, model, BINARY)


def test_an_instance_needs_only_the_users_own_parts(path):
    series = spiral(10)
    model = quick_fit(series, drift=UsersGP(kernel=with_priors()), diffusion=0.2, max_iterations=1)
    model.save(path)
    drift = UsersGP(kernel=with_priors())
    loaded = GPSDE.load(path, into=GPSDE(drift, SmoothingMarginal(), likelihoods.GaussianLikelihood()))
    assert loaded.drift is drift
    assert_same_model(loaded, model, series)


class Refusing(UsersGP):
    def _load_from_state_dict(self, *arguments):
        raise ValueError("refused")


@pytest.mark.parametrize(
    ("instance", "message"),
    [
        (lambda: make_model("single_output"), "state_dim"),
        (lambda: make_model("mean_field"), "drift does not match"),
        (lambda: make_model(UsersGP(kernel=kernels.ScaleKernel(kernels.MaternKernel(batch_shape=TWO)))), "matern"),
        (lambda: make_model(Refusing(), "time_aware"), "refused"),
    ],
)
def test_a_failed_load_leaves_the_instance_as_it_was(instance, message, path):
    shaken(make_model().double()).save(path)
    instance = instance()
    state, parts = state_of(instance), list(instance.modules())
    with pytest.raises(ValueError, match=message):
        GPSDE.load(path, into=instance)
    assert_same_state(instance, state)
    assert list(instance.modules()) == parts


class Unsafe:
    def __reduce__(self):
        return print, ("ran",)


def test_bad_files_get_clear_errors(path, capsys):
    model = make_model(drift_with())
    model.save(path)
    data, contents = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = data.replace(points().numpy().tobytes(), (2 * points()).numpy().tobytes())
    for content, message in (
        *((data[:size], "truncated") for size in (0, 3, len(data) // 2, len(data) - 1)),
        (flipped, "damaged"),
        (b"t,y\n0,1\n", "not a saved GPSDE"),
        (model.state_dict(), "not a saved GPSDE"),
        ({**contents, "extra": Unsafe()}, "not a saved GPSDE"),
        ({**contents, "version": 99}, "version 99.*Upgrade"),
        ({**contents, "layout": {"drift": {"drift": {"kind": "future_drift"}}}}, "future_drift.*Upgrade"),
    ):
        path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            GPSDE.load(path)
    assert not capsys.readouterr().out


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    model = make_model(drift_with())
    model.save(path)
    old = path.read_bytes()
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        model.save(path.parent / "absent" / "model.pt")
    model.history.append({"note": Path("a")})
    with pytest.raises(ValueError, match="could not be loaded safely"):
        model.save(path)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        make_model(drift_with(), diffusion=2.0).save(path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["smoothing", "time_aware"])
def test_files_of_format_1_stay_readable(name):
    """These files stand for those that users hold. Never write them anew."""
    model = GPSDE.load(FIXTURES / f"format_1_{name}.pt")
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    series = TimeSeries(**expected["series"])
    drift, past = model.predict_drift(expected["states"], [0.5]), model.smooth(series, refine=False)
    for key, value in (("drift", drift), ("smooth", past)):
        for moment in ("mean", "stddev"):
            saved = torch.tensor(expected[name][key][moment], dtype=torch.float64)
            assert_close(getattr(value, moment), saved, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["smoothing", "time_aware", "hidden", "student_t", "poisson"])
def test_files_of_format_1_open_whole_and_give_the_answers_of_their_time(name, path):
    """The answers are those of the version that wrote the files, with 20,000 paths. Never write them anew."""
    file, count = FIXTURES / f"format_1_{name}.pt", 1024
    saved, model = torch.load(file, weights_only=True), GPSDE.load(file)
    assert saved["version"] == 1
    assert_same_state(model, {**saved["state"], "_extra_state": model.get_extra_state()})
    assert [key for key, value in model.named_parameters() if not value.requires_grad] == saved["frozen"]
    assert {key: getattr(model, key) for key in saved["settings"]} == saved["settings"]
    model.save(path)
    model = GPSDE.load(path)
    assert_same_state(model, {**saved["state"], "_extra_state": model.get_extra_state()})

    expected = json.loads((FIXTURES / "format_1_answers.json").read_text())[name]
    series, controls = TimeSeries(**expected["series"]), [[0.5], [0.5]] if model.control_dim else None
    future = model.forecast(series, expected["times"], controls, num_samples=count, seed=0, refine=False)
    for key, found, tolerance in (
        ("drift", model.predict_drift(expected["states"], controls), 1e-3),
        ("smooth", model.smooth(series, refine=False, num_samples=4 * count), 0.02),
        ("forecast_states", torch.distributions.Normal(future.state_mean, future.state_stddev), 0.1),
    ):
        mean, stddev = (torch.tensor(expected[key][moment]) for moment in ("mean", "stddev"))
        assert ((found.mean - mean) / stddev).abs().max() < tolerance, key
        assert (found.stddev / stddev - 1).abs().max() < tolerance, key


@pytest.mark.parametrize(("version", "name"), [(key, name) for key, own in saved_cases.NAMES.items() for name in own])
def test_files_of_later_formats_give_the_answers_of_their_time(version, name, path):
    """The files and their answers were written by the release of each format. Never write them anew."""
    GPSDE.load(FIXTURES / f"format_{version}_{name}.pt").save(path)
    found = saved_cases.answers(GPSDE.load(path), name)
    expected = json.loads((FIXTURES / f"format_{version}_answers.json").read_text())[name]
    for key, tolerance in (("smoothed", 0.02), ("forecast", 0.1)):
        (mean, stddev), (old_mean, old_stddev) = torch.tensor(found[key]), torch.tensor(expected[key])
        assert ((mean - old_mean) / old_stddev).abs().max() < tolerance, key
        assert (stddev / old_stddev - 1).abs().max() < tolerance, key
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=0.5)


def test_a_state_dict_of_the_second_release_loads_with_the_jitter_that_it_lacks():
    saved = torch.load(FIXTURES / "format_2_state_dict.pt", weights_only=True)
    model = GPSDE(Textbook(torch.zeros(8, 1).double()), SmoothingMarginal(), gpytorch.likelihoods.GaussianLikelihood())
    model.load_state_dict(saved["state_dict"])
    drift = model.predict_drift(saved["states"])
    assert_close((drift.mean, drift.stddev), (saved["mean"], saved["stddev"]), rtol=0.02, atol=0)


NAN = float("nan")
# The options, and the number of inputs that the drift reads besides two states and a control.
EXTENSIONS = {
    "transform": ({"transform": ["log", "learn"]}, 0),
    "impulse_gain": ({"impulse_gain": [[1.0, NAN], [0.0, 0.5]]}, 0),
    "feedthrough": ({"feedthrough": [[0.5], [NAN]]}, 0),
    "delay": ({"delay": 0.25}, 0),
    "periods": ({"periods": [2.0, 0.7], "harmonics": 2}, 4),
    "periods_of_the_output": ({"periods": 2.0, "control_dim": 1}, 0),
    "elapsed_time": ({"elapsed_time": True}, 1),
    "record_effects": ({"record_effects": 1}, 1),
    "record_effects_on_the_output": ({"record_effects": 2, "control_dim": 1}, 0),
}


@pytest.mark.parametrize("name", EXTENSIONS)
def test_each_extension_loads_alone_and_into_a_blank_model(name, path):
    options, further = EXTENSIONS[name]
    raw, impulses = spiral(4, controls=True), {}
    if name == "impulse_gain":
        impulses = {"impulses": [[1.0, 2.0]], "impulse_times": [0.4], "impulse_names": ["bolus", "pill"]}
    series = TimeSeries(raw.times, raw.values.exp(), raw.controls, **impulses)
    inducing = torch.randn(4, 3 + further, dtype=torch.float64)
    model = shaken(make_model(GPDrift(inducing, 2), **options))
    model.impulse_names = series.impulse_names
    if name == "transform":
        model.extensions.transform.place(series.values)
    if name == "elapsed_time":
        model.extensions.elapsed_time.units.set(torch.tensor([0.4]), torch.tensor([3.0]))
    model.save(path)
    loaded = GPSDE.load(path)
    assert_same_model(loaded, model, series)
    assert loaded.impulse_names == model.impulse_names
    filled = GPSDE.load(path, into=make_model(GPDrift(torch.zeros_like(inducing), 2)))
    assert_same_state(filled, state_of(model))
    assert filled.extensions.arguments() == model.extensions.arguments()
    assert torch.equal(forecast(filled, series), forecast(model, series))


def test_the_form_the_candidates_and_periods_of_the_calendar_are_kept(path):
    model = make_model(drift_with(), periods=["year", "day"])
    model.form = Form(1, (Component("season", 3), Component("level")), True, ("log", None), (0.5,), coarse_noise=0.1)
    model.candidates = Candidates(
        [
            Candidate(model.form, 2, np.float64(-3.5), 0.25, True, "best"),
            Candidate(Form(2), 2, -9.0, None, False, "worse"),
        ]
    )
    model.save(path)
    loaded = GPSDE.load(path)
    assert (loaded.form, loaded.candidates) == (model.form, model.candidates)
    assert repr(loaded.candidates) == repr(model.candidates)
    assert loaded.extensions.layout.periods == model.extensions.layout.periods
