"""From data to a formula: the search among subsets, the terms, and ``find_formula`` with the other parts."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from gpytorch.likelihoods import StudentTLikelihood
from known_models import double_well, known_model
from simulated import fit, relaxation, simulate, uneven_times

from gpytorch_sde import GPSDE, TimeSeries, find_formula
from gpytorch_sde.equations.library import Library
from gpytorch_sde.numerics.subsets import Subsets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def found(records, terms=None, **options):
    return find_formula(fit(records, **options), records, terms, progress=False)


def assert_has(formula, expected):
    """Exactly these terms, each within three standard errors, which are smaller than half of it."""
    terms = {(term.state, term.term): term for term in formula.terms}
    assert set(terms) == set(expected) and formula.is_enough
    for key, value in expected.items():
        assert abs(terms[key].coefficient - value) < 3 * terms[key].stddev < 1.5 * abs(value), key


def wells(count=400):
    rng = np.random.default_rng(0)
    times = uneven_times(count, rng, 0.2)
    return times, rng.normal(simulate(double_well, [1.0], 0.6, times, rng), 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_subsets_are_scored_as_least_squares_would_and_none_is_missed(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(30, 10)) @ (np.eye(10) + 0.4 * rng.normal(size=(10, 10)))
    target, prices = design[:, [1, 3, 7]].sum(1) + rng.normal(size=30), rng.uniform(1, 3, 5)
    subsets = Subsets(*map(torch.tensor, (design.T @ design, design.T @ target, prices)), most=5)

    def score(mask):
        columns = design[:, np.ravel(mask)]
        residual = target - columns @ np.linalg.lstsq(columns, target, rcond=None)[0]
        return (target @ target - residual @ residual) / 2 - (np.reshape(mask, (2, 5)) * prices).sum()

    options, scores = subsets.variations(torch.tensor(rng.random((2, 5)) < 0.5), 1)
    assert len(options.unique(dim=0)) == len(options) == 2**5
    np.testing.assert_allclose(scores, [score(option.numpy()) for option in options], atol=1e-8)
    best = max(map(subsets.best, (torch.zeros(2, 5) > 0, torch.ones(2, 5) > 0)), key=subsets.score)
    assert subsets.score(best) == pytest.approx(max(map(score, itertools.product([False, True], repeat=10))))


def test_the_library_has_no_square_of_a_switch_and_centres_what_lies_far_from_zero():
    spread = torch.linspace(-1, 1, 9).double()
    library = Library([2, "x/(K + x)"], {"x": spread, "T": 301 + 5 * spread}, {"on": spread.gt(0).double()})
    assert set(library.texts) == {
        *("1", "x", "(T - 300)", "on", "x/(K + x)"),
        *("x**2", "x*(T - 300)", "x*on", "(T - 300)**2", "(T - 300)*on"),
    }
    values = library(torch.tensor([[2.0], [303.0], [1.0]]), torch.zeros(1))[:, 0]
    point = {"x": 2, "T": 303, "on": 1, "K": 1}
    assert values.tolist() == pytest.approx([float(sympy.sympify(text).subs(point)) for text in library.texts])


def test_a_limit_cycle_comes_back_as_its_equations(tmp_path):
    rng = np.random.default_rng(0)
    times = uneven_times(200, rng, 0.2)
    states = simulate(lambda s: np.array([s[1], (1 - s[0] ** 2) * s[1] - s[0]]), [2, 0], 0.2, times, rng)
    series = TimeSeries(times, rng.normal(states, 0.07), value_names=["x", "speed (m/s)"])
    model = fit(series)
    before = {name: own.clone() for name, own in model.state_dict().items()}
    formula, v = find_formula(model, series, progress=False), "speed_m_s"
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert_has(formula, {("x", v): 1, (v, "x"): -1, (v, v): 1, (v, f"x**2*{v}"): -1})
    assert formula.terms.to_frame().probability.min() > 0.95
    assert str(formula).startswith(f"dx/dt = {formula.terms[0].coefficient:.4g}*{v}\n")
    formula.model.save(tmp_path / "model.pt")
    expected = [float(rate.subs({"x": 1.5, v: -0.5})) for rate in formula.equations.to_sympy().values()]
    assert GPSDE.load(tmp_path / "model.pt").predict_drift([1.5, -0.5]).mean.flatten().tolist() == pytest.approx(
        expected
    )


def test_controls_are_among_the_variables_and_a_delay_is_kept():
    rng = np.random.default_rng(0)
    times, inputs = 0.2 * np.arange(200), np.repeat(rng.normal(size=20), 10)
    late = np.concatenate([inputs[:3], inputs[:-3]])
    states = simulate(lambda x, u: 2 * u - x**3, [0.0], 0.2, times, rng, late)
    series = TimeSeries(times, rng.normal(states, 0.03), inputs, control_names=["heat"])
    assert_has(found(series, delay=0.6, max_iterations=15), {("x0", "heat"): 2, ("x0", "x0**3"): -1})


def test_dates_give_rates_in_the_unit_of_time_and_an_offset_does_no_harm():
    times, values = wells()
    dates = pd.Timestamp("2020-03-01", tz="Europe/Paris") + pd.to_timedelta(times, "D")
    formula = found(TimeSeries(dates, 300 + 5 * values), time_unit="day")
    assert_has(formula, {("x0", "(x0 - 300)"): 1, ("x0", "(x0 - 300)**3"): -1 / 25})


def test_outliers_and_a_detection_limit_leave_the_terms_alone():
    times, values = wells()
    values[::37] -= 3
    expected = {("x0", "x0"): 1, ("x0", "x0**3"): -1}
    assert_has(found(TimeSeries(times, values), 3, likelihood=StudentTLikelihood()), expected)
    values = wells()[1]
    assert_has(found(TimeSeries(times, np.minimum(values, 1.2), censored=1 * (values > 1.2)), 3), expected)


def test_a_constant_inside_a_term_is_fitted():
    rng, records = np.random.default_rng(0), []
    for start in (2.0, 5.0, 10.0, 20.0, 40.0):
        times = uneven_times(25, rng, 0.7)
        states = simulate(lambda x: -3 * x / (6 + x), [start], 0.02, times, rng)
        records.append(TimeSeries(times, rng.normal(states, 0.1), value_names=["x"]))
    formula = found(records, [1, "x/(K + x)"])
    assert_has(formula, {("x", "x/(K + x)"): -3})
    assert float(formula.model.estimates()["K"].value) == pytest.approx(6, rel=0.1)


def test_under_a_logarithm_the_formula_is_on_the_users_scale_and_its_noise_is_proportional():
    rng = np.random.default_rng(0)
    times = uneven_times(40, rng, 0.25)
    paths = [simulate(lambda x: x - 0.01 * x**2, [start], lambda x: 0.1 * x, times, rng) for start in (1.0, 3.0, 300.0)]
    formula = found(
        [TimeSeries(times, path * np.exp(rng.normal(0, 0.03, path.shape))) for path in paths], 2, transform="log"
    )
    assert_has(formula, {("x0", "x0"): 1, ("x0", "x0**2"): -0.01})
    assert float(formula.model.estimates()["x0_diffusion"].value) == pytest.approx(0.1, rel=0.25)


def test_noise_that_grows_with_the_level_draws_no_terms():
    times = np.linspace(0, 10, 200)
    series = TimeSeries(times, 5 * np.exp(-0.5 * times) * np.random.default_rng(0).normal(1, 0.05, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit has constant noise, and may say that it is wrong.
        model = fit(series)
    formula = find_formula(model, series, progress=False)
    assert_has(formula, {("x0", "x0"): -0.5})
    assert "grows with the level" in str(formula)


def test_a_gp_is_kept_for_what_no_term_can_say():
    rng = np.random.default_rng(0)
    times = uneven_times(600, rng, 0.1)
    states = simulate(lambda x: 2 * np.sin(3 * x) - 0.3 * x, [1.0], 1.2, times, rng)
    formula = found(TimeSeries(times, rng.normal(states, 0.03)), 1)
    assert not formula.is_enough and "No formula does as well as a GP" in str(formula)
    points = np.quantile(states, np.linspace(0.1, 0.9, 20))
    drift = formula.model.predict_drift(points[:, None]).mean[:, 0]
    assert np.corrcoef(drift, 2 * np.sin(3 * points) - 0.3 * points)[0, 1] > 0.85


@pytest.mark.parametrize("seed", range(2))
def test_pure_noise_has_no_terms(seed):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(150, 1))
    formula = found(TimeSeries(np.arange(150.0), steps.cumsum(0) if seed else steps))
    assert formula.terms == [] and str(formula).startswith("dx0/dt = 0\n")


def test_a_model_that_was_built_by_hand_has_a_formula_too():
    formula = find_formula(
        known_model(double_well, 1, stddev=0.3, diffusion=0.6), TimeSeries(*wells()), 3, progress=False
    )
    assert_has(formula, {("x0", "x0"): 1, ("x0", "x0**3"): -1})


def test_what_has_no_formula_is_refused():
    rng = np.random.default_rng(0)
    series = TimeSeries(times := uneven_times(40, rng), relaxation(times, 0.3, 1.0, rng), value_names=["level"])
    model = fit(series, gp=False)
    for terms, error, message in [
        ("levl**2", ValueError, "Did you mean 'level'"),
        ("level^2", ValueError, r"\*\*"),
        (2.5, TypeError, "no degree"),
        (["exp(1000*level**2)"], ValueError, "not finite where the records go"),
    ]:
        with pytest.raises(error, match=message):
            find_formula(model, series, terms, progress=False)
    with pytest.raises(ValueError, match="hidden states"):
        find_formula(fit(series, 2, gp=False, max_iterations=2), series)
    with pytest.raises(TypeError, match="not a GPSDE"):
        find_formula(series, series)
