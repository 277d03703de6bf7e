"""Laws as text: the parser, the mean, and the fit."""

import random

import gpytorch
import laws
import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from numpy.testing import assert_allclose
from simulated import fit

from gpytorch_sde import (
    GPSDE,
    Equations,
    GPDrift,
    Parameter,
    SDEMatchingELBO,
    SmoothingMarginal,
    TimeSeries,
    collate,
    fixed_points,
    plotting,
)
from gpytorch_sde.models import DataWarning


def random_text(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "k", "2", "0.5", "1.5e0"])
    a, b = random_text(rng, depth - 1), random_text(rng, rng.randrange(depth))
    forms = ["{a} + {b}", "{a} - {b}", "{a}*{b}", "({a})/(1 + ({b})**2)", "-{a}", "tanh({a})", "-(1 + abs({a}))**-0.5"]
    return rng.choice([*forms, "sqrt(1 + ({a})**2)*sin({b})", "y**2**0.5 - {a}/k/2"]).format(a=a, b=b)


def test_random_text_has_the_values_that_sympys_own_parser_gives():
    rng, point = random.Random(0), {"x": -0.7, "y": 1.3, "k": 0.4}
    for _ in range(40):
        law = Equations({"x": (text := random_text(rng, 3)), "y": "0"}, k=0.4)
        expected = float(sympy.parse_expr(text).evalf(subs=point))
        assert law(torch.tensor([[-0.7, 1.3]], dtype=torch.float64))[0].item() == pytest.approx(expected, abs=1e-9)
        assert float(law.to_sympy()["x"].evalf(subs=point)) == pytest.approx(expected, abs=1e-9)


def test_any_text_is_either_a_law_or_a_value_error():
    rng, parsed = random.Random(0), 0
    pieces = [*"x()*+-/,.<>=^[]'\"\\ 9é\0_", "**", "exp", "min(", "1e999", "lambda", "__import__", "9**9**9", "x", "+x"]
    for _ in range(3000):
        try:
            law = Equations({"x": "".join(rng.choices(pieces, k=rng.randint(0, 6)))})
        except ValueError:
            continue
        parsed += law(torch.ones(2, 1 + len(law.control_names))).shape == (2,) and "x" in law.to_sympy()
    assert parsed > 100


@pytest.mark.parametrize(
    ("text", "words", "mark"),
    [
        ("k*x^2", r"Write \*\*", 3),
        ("2x", "operator is missing", 1),
        ("k*(x + 1", "not closed", 8),
        ("k*sqr(x)", "Did you mean 'sqrt'", 2),
        ("x.real", "not allowed", 1),
        ("k*x + rat", "Did you mean 'rate'", 6),
    ],
)
def test_a_slip_is_pointed_at(text, words, mark):
    with pytest.raises(ValueError, match=words) as caught:
        Equations({"x": text}, controls=[], k=1.0, rate=1.0)
    assert str(caught.value).splitlines()[-1].index("^") == 4 + mark


def test_text_that_is_too_long_or_too_deep_is_refused():
    for text, words in (
        ("x+" * 2000 + "x", "limit is 2,000"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 900 + "x", "nested"),
    ):
        with pytest.raises(ValueError, match=words):
            Equations({"x": text})


def test_any_name_is_the_users_and_a_step_outside_the_domain_stays_finite():
    named = {"lambda": 2.0, "beta": 0.5, "N": Parameter(10, fixed=True), "flow": "beta*S*I/N"}
    law = Equations({"S": "-flow + lambda*(t > 30)", "I": "flow - sqrt(I) + log(S)"}, parameters=named)
    inputs = torch.tensor([[4.0, 9.0, 31.0], [-1.0, -1.0, 0.0]], requires_grad=True)
    assert_allclose(law(inputs).detach()[:, 0], [-1.8 + 2, 1.8 - 3 + np.log(4)], rtol=1e-6)
    assert torch.autograd.grad(law(inputs).sum(), inputs)[0].isfinite().all()
    assert r"\frac{d S}{dt}" in law.to_latex() and r"\beta" in law.to_latex() and "dS/dt = -flow" in repr(law)


def within(table, truth, most=0.3):
    for name, value in truth.items():
        assert abs(table[name].value - value) < 3.5 * table[name].stddev < 3.5 * most * value, name


def test_a_hidden_state_is_fitted_from_a_poor_start_and_the_model_loads_from_text_alone(tmp_path):
    text, truth, first, diffusion, _, noise = laws.HIDDEN["Duffing"]
    rng, times = np.random.default_rng(0), np.linspace(5, 35, 90)
    series = TimeSeries(
        times, rng.normal(laws.simulate(Equations(text, **truth), first, diffusion, times, rng)[:, 0], noise)
    )
    prior = gpytorch.priors.LogNormalPrior(0.0, 2.0)
    law = Equations(text, k=Parameter(10.0, lower=0, prior=prior), c=Parameter(0.8, lower=0, upper=2), b=0.2)
    model = fit(series, equations=law, num_inducing=8)
    assert not model.form.gp and "the equations are enough" in repr(model) and law["k"].item() == pytest.approx(10)
    model.save(tmp_path / "model.pt")
    loaded = GPSDE.load(tmp_path / "model.pt")
    within(loaded.estimates(), truth)
    assert torch.equal(*(own.forecast(series, [36.0], num_samples=8, seed=0).mean for own in (model, loaded)))
    drift = loaded.predict_drift([0.0, 0.0], time=np.pi / 2)
    assert_allclose(drift.mean, [0, 0.8], atol=1e-6)


def test_doses_outputs_dates_and_a_rate_that_varies_between_subjects(tmp_path):
    rng, hours, subjects = np.random.default_rng(0), np.array([0, 0.5, 1, 2, 4, 7, 12.0]), []
    for rate in 0.2 * np.exp(0.3 * np.linspace(-1.6, 1.6, 8)):
        level = 100 / 20 * 1.5 / (1.5 - rate) * (np.exp(-rate * hours) - np.exp(-1.5 * hours))
        dates = np.datetime64("2024-03-01T08:00") + (60 * hours).astype("timedelta64[m]")
        doses = pd.DataFrame({"gut": 100.0 * (hours == 0)})
        subjects.append(TimeSeries(dates, pd.DataFrame({"level": rng.normal(level, 0.05)}), impulses=doses))
    law = Equations(
        {"gut": "-ka*gut", "body": "ka*gut - CL/V*body"},
        outputs={"level": "body / V"},
        initial={"gut": 0, "body": 0},
        ka=Parameter(1.0, lower=0),
        CL=Parameter(2.0, lower=0, varies=True),
        V=Parameter(10.0, lower=0),
    )
    fit(subjects, equations=law, time_unit="hour", gp=False).save(tmp_path / "model.pt")
    model = GPSDE.load(tmp_path / "model.pt")
    within(model.estimates(), {"ka": 1.5, "CL": 4.0, "V": 20.0, "CL_spread": 0.31}, most=0.4)
    assert model.predict_drift([10.0, 0.0]).mean[0].item() == pytest.approx(-15, rel=0.1)


def test_a_start_that_each_experiment_sets_and_a_diffusion_in_the_text():
    rng, times, records = np.random.default_rng(0), np.linspace(0, 4, 15), []
    for first in (5.0, 10.0, 20.0, 40.0):
        states = first * np.exp(np.r_[0, rng.normal(-0.52 * times[1], 0.2 * times[1] ** 0.5, 14).cumsum()])
        values = np.r_[np.nan, rng.normal(states, 0.01)[1:]]
        records.append(TimeSeries(times, values, np.full(15, first), control_names=["c0"]))
    law = Equations({"A": "-k*A"}, initial={"A": "c0"}, diffusion={"A": "s*A"}, k=1.0, s=Parameter(0.5, lower=0))
    model = fit(records, equations=law, gp=False, noise=1e-4)
    within(model.estimates(), {"k": 0.5, "s": 0.2})
    assert model.smooth(records[2]).state_mean[0].item() == pytest.approx(20, abs=0.05)


def test_a_gp_supplies_a_term_that_was_left_out_and_the_plot_shows_it():
    truth, rng, times = Equations({"x": "-0.5*x + 1.5*tanh(2*x)"}), np.random.default_rng(0), np.linspace(0, 6, 25)
    records = [
        TimeSeries(times, rng.normal(laws.simulate(truth, [x], [0.05], times, rng), 0.03)) for x in (-5, -0.2, 0.2, 5)
    ]
    model = fit(records, equations=Equations({"x": "-k*x"}, k=1.0), num_inducing=16)
    assert model.form.gp and "miss something" in repr(model)
    assert_allclose([point.location.item() for point in fixed_points(model)], [-3, 0, 3], atol=0.15)
    x, added = plotting.plot_correction(model, bounds=[-3, 3]).lines[0].get_data()
    assert_allclose(added - model.equations["k"].item() * x, -0.5 * x + 1.5 * np.tanh(2 * x), atol=0.2)


def decay():
    times = np.linspace(0, 5, 30)
    return TimeSeries(times, np.random.default_rng(0).normal(3 * np.exp(-0.6 * times), 0.02))


def test_parameters_of_which_only_the_product_acts_are_named():
    with pytest.warns(DataWarning, match=r"cannot separate the parameters \['a', 'b'\]"):
        model = fit(decay(), equations=Equations({"x": "c - a*b*x"}, a=1.0, b=2.0, c=0.1), gp=False)
    assert (model.equations["a"] * model.equations["b"]).item() == pytest.approx(0.6, rel=0.05)


def test_any_module_is_a_law_and_keeps_its_scale_under_a_transform():
    class Decay(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.tensor(2.0))

        def forward(self, states, controls):
            return -self.rate * states

    within(fit(decay(), equations=Decay(), transform="log", gp=False).estimates(), {"rate": 0.6})


def test_equations_are_a_mean_in_the_standard_loop():
    law, batch = Equations({"x": "-k*x"}, k=Parameter(0.2, lower=0)), collate([decay()])
    drift = GPDrift(torch.linspace(0, 3, 4).double(), mean_module=law)
    drift.covar_module.outputscale = 1e-4
    model = GPSDE(drift, SmoothingMarginal(), gpytorch.likelihoods.GaussianLikelihood())
    mll, optimizer = SDEMatchingELBO(model.likelihood, model, 30), torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(50):
        optimizer.zero_grad()
        (-mll(model(batch), batch.values)).backward()
        optimizer.step()
    assert law["k"].item() == pytest.approx(0.6, rel=0.2)


def test_what_the_records_or_other_arguments_contradict_is_refused():
    named = TimeSeries(np.arange(5.0), pd.DataFrame({"hares": np.arange(5.0)}))
    for series, law, options, words in (
        (named, Equations({"hare": "k*hare"}, k=1.0), {}, "Did you mean 'hare'"),
        (decay(), Equations({"x": "-kk*x"}, k=1.0), {}, "'kk' is no state"),
        (decay(), Equations({"x": "-x"}, k=1.0), {}, "No equation reads the parameter 'k'"),
        (decay(), Equations({"x": "-x"}, initial={"x": "k"}, k=1.0), {}, "initial= cannot depend on 'k'"),
        (decay(), Equations({"x": "-x"}), {"linear_mean": [[1.0]]}, "both equations= and linear_mean="),
        (decay(), Equations({"x": "-x"}), {"time_unit": "day"}, "needs dates"),
    ):
        with pytest.raises(ValueError, match=words):
            fit(series, equations=law, **options)
