import functools
import hashlib
import http.server
import threading

import baselines
import common
import datasets
import numpy as np
import pytest
import systems
from scipy.linalg import expm
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

FILE = "sysid/dryer.dat"
CONTENT = "".join(f"{k} {100 + k}\n" for k in range(40)).encode()


@pytest.fixture
def origin(tmp_path, monkeypatch):
    """A loopback server's address, and the file that it serves as ``FILE``."""
    served = tmp_path / "origin" / datasets.ORIGINS["sysid"] / "dryer.dat"
    served.parent.mkdir(parents=True)
    served.write_bytes(CONTENT)
    monkeypatch.setitem(datasets.SHA256, FILE, hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "origin")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", served
        server.shutdown()


def test_fetch_downloads_once(origin, tmp_path):
    url, served = origin
    path = datasets.fetch(FILE, tmp_path / "data", url)
    served.unlink()
    assert datasets.fetch(FILE, tmp_path / "data", url).read_bytes() == CONTENT
    assert list(path.parent.iterdir()) == [path]


def test_fetch_refuses_altered_files(origin, tmp_path):
    url, served = origin
    datasets.fetch(FILE, tmp_path / "kept", url).write_bytes(CONTENT[:-1])
    with pytest.raises(ValueError, match="Delete or replace"):
        datasets.fetch(FILE, tmp_path / "kept", url)
    served.write_bytes(CONTENT[:-1])
    with pytest.raises(ValueError, match="Nothing was saved"):
        datasets.fetch(FILE, tmp_path / "data", url)
    assert not (tmp_path / "data").exists()


def test_fetch_says_how_to_get_what_it_cannot(origin, tmp_path, monkeypatch):
    url, served = origin
    served.unlink()
    with pytest.raises(ConnectionError, match=r"404.*offline.*--data-dir"):
        datasets.fetch(FILE, tmp_path / "data", url)
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "do_GET", lambda handler: None)
    with pytest.raises(ConnectionError, match=r"closed connection.*offline"):
        datasets.fetch(FILE, tmp_path / "data", url)
    with pytest.raises(FileNotFoundError, match="citiususc/voila"):
        datasets.fetch("ngrip/do_events.csv", tmp_path / "data", url)


def test_removal_touches_only_training_outputs(origin, tmp_path):
    datasets.fetch(FILE, tmp_path, origin[0])
    data, other = (datasets.load_sysid("dryer", tmp_path, removed=0.3, seed=seed) for seed in (0, 1))
    assert np.isnan(data.outputs).sum() == 6
    assert (np.isnan(data.outputs) != np.isnan(other.outputs)).any()
    np.testing.assert_array_equal(data.inputs[:, 0], np.arange(20))
    np.testing.assert_array_equal(data.test_outputs[:, 0], 100 + data.test_times)
    with pytest.raises(ValueError, match="fraction"):
        datasets.load_sysid("dryer", tmp_path, removed=30)


def test_lorenz_follows_its_protocol():
    data = systems.lorenz(num_train=64, num_test=32)
    for record in data.values:
        kept = data.times[~np.isnan(record[:, 0])]
        assert len(kept) == 9 and np.ptp(kept) < 0.4001
    np.testing.assert_allclose(np.nanstd(data.values - data.states, axis=(0, 1)), data.noise_std, rtol=0.15)
    x, step = data.test_states, data.times[1]
    slopes = (x[:, :-4] - 8 * x[:, 1:-3] + 8 * x[:, 3:-1] - x[:, 4:]) / (12 * step)
    assert common.rmse(slopes, data.drift(x[:, 2:-2])) < 0.2
    assert data.drift_rmse(np.zeros_like(x)) == pytest.approx(8.8, rel=0.05)


@pytest.mark.parametrize("simulate", [systems.double_well, systems.van_der_pol, systems.forced_duffing])
def test_simulations_have_their_stated_noise(simulate):
    data = simulate(0)
    gaps, held = np.diff(data.times)[:, None], [] if data.controls is None else [data.controls[:-1]]
    slope = data.drift((data.states[1:] + data.states[:-1]) / 2, *held)
    kicks = ((np.diff(data.states, axis=0) - gaps * slope) / np.sqrt(gaps))[gaps[:, 0] < 0.3]
    np.testing.assert_allclose(kicks.std(0), data.diffusion, rtol=0.1)
    errors = data.values - data.states[:, : len(data.noise_std)]
    np.testing.assert_allclose(errors.std(0), data.noise_std, rtol=0.1)


@pytest.mark.parametrize("removed", [0.0, 0.4])
def test_arx_recovers_the_true_forecast(removed):
    rng = np.random.default_rng(0)
    poles, inputs = [1, -1.2, 0.5], rng.standard_normal(550)
    response = lfilter([0, 1, 0.5], poles, inputs)
    outputs = 7 + (response + lfilter([0.1], poles, rng.standard_normal(550)))[:500, None]
    outputs[rng.random(500) < removed] = np.nan
    mean, variance = baselines.arx(inputs[:500, None], outputs, inputs[500:, None])
    assert common.rmse(7 + response[510:], mean[10:, 0]) < 0.02 * response.std()
    assert variance[-1, 0] == pytest.approx(np.sum(lfilter([0.1], poles, np.eye(100)[0]) ** 2), rel=0.25)


def test_compartment_filter_matches_a_dense_gaussian():
    model = baselines.CompartmentModel(4.0, 0.5, np.array([0.3]), np.array([0.1]), np.array([0.6, 0.2]), 0.4)
    matrix, times = np.array([[-0.8, 0.3], [0.1, -0.1]]), np.array([0, 0.5, 1.7, 2, 3.5, 4, 7])
    conc, rate = np.array([np.nan, 1, 2.5, np.nan, 1.2, 0.7, 0.4]), np.array([9.0, 9, 9, 0, 0, 0, 0])
    subject = datasets.Subject(times, conc[:, None], rate[:, None], np.zeros(0))

    sources = np.arange(0.005, 7, 0.01)
    lags = times[:, None] - sources
    impulse = expm(lags.clip(0)[..., None, None] * matrix)[..., 0, :] * (lags > 0)[..., None]
    mean = 0.01 * impulse[..., 0] @ (9.0 * (sources < 2)) / 4.0
    covariance = 0.01 * np.einsum("isk,jsk,k->ij", impulse, impulse, model.diffusion**2) + 0.4**2 * np.eye(7)

    def density(rows):
        return multivariate_normal.logpdf(conc[rows], mean[rows], covariance[np.ix_(rows, rows)])

    short = datasets.Subject(*(field[:3] for field in subject))
    expected = density([1, 2, 4, 5, 6]) + density([1, 2])
    assert model.log_likelihood([subject, short]) == pytest.approx(expected, abs=1e-3)
    seen, forecast = [1, 2, 4], model.forecast(subject)
    gain = covariance[5:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    np.testing.assert_allclose(forecast.mean[:, 0], mean[5:] + gain @ (conc - mean)[seen], rtol=1e-4)
    remaining = covariance[5:, 5:] - gain @ covariance[seen, 5:]
    np.testing.assert_allclose(forecast.variance[:, 0], remaining.diagonal(), rtol=1e-4)


def test_scores_skip_missing_targets_but_not_failed_predictions():
    targets, mean, variance = np.array([1.0, np.nan, 7.0]), np.zeros(3), np.full(3, 4.0)
    expected = {"rmse": 5.0, "nll": 0.5 * np.log(8 * np.pi) + 25 / 8, "coverage": 0.5}
    assert common.scores(targets, mean, variance) == pytest.approx(expected)
    assert np.isnan(list(common.scores(targets, np.array([np.nan, 0, 0]), variance).values())).all()
    with pytest.raises(ValueError, match="one shape"):
        common.rmse(targets[:, None], mean)
