"""Other libraries on the same work, each used as its manual advises. They are needed for the benchmark alone."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import rmse
from datasets import Experiments
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

_HIDDEN = 5  # neurons in each of the two networks


def statsmodels_smoother(
    times: np.ndarray, values: np.ndarray, drift: np.ndarray, diffusion: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """
    The smoothed means (``n x D``) of ``dx = (J x + b) dt + G dW``, whose states are all observed.

    Each gap's transition comes from Van Loan's block exponential, in one batched call.

    :param drift: ``[J, b]``.
    :param diffusion: ``G``.
    :param noise: The variance of each channel.
    """
    dim, gaps = len(drift), np.diff(times, append=times[-1])
    jacobian, rest = drift[:, :dim], -np.linalg.solve(drift[:, :dim], drift[:, dim])
    generator = np.block([[-jacobian, diffusion @ diffusion.T], [np.zeros((dim, dim)), jacobian.T]])
    blocks = expm(gaps[:, None, None] * generator)
    flow = blocks[:, dim:, dim:].transpose(0, 2, 1)
    smoother = KalmanSmoother(dim, dim, nobs=len(times), smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
    smoother.bind(np.ascontiguousarray(values - rest))
    smoother["design"], smoother["selection"], smoother["obs_cov"] = np.eye(dim), np.eye(dim), np.diag(noise)
    smoother["transition"] = flow.transpose(1, 2, 0)
    smoother["state_cov"] = (flow @ blocks[:, :dim, dim:]).transpose(1, 2, 0)
    smoother.initialize_approximate_diffuse(100.0)
    return smoother.smooth().smoothed_state.T + rest


def _residual_network(states: int, outputs: int, inputs: int, rng: np.random.Generator) -> Any:
    """A linear model plus a shallow network in each equation, at the sizes and scales of jax-sysid's manual."""
    import jax
    from jax_sysid.models import Model

    def update(x: Any, u: Any, params: list[Any]) -> Any:
        flow, gain, from_states, from_inputs, out, inner_bias, bias = params[:7]
        return flow @ x + gain @ u + out @ jax.nn.sigmoid(from_states @ x + from_inputs @ u + inner_bias) + bias

    def emit(x: Any, u: Any, params: list[Any]) -> Any:
        emission, from_states, out, inner_bias, bias = params[7:]
        return emission @ x + out @ jax.nn.sigmoid(from_states @ x + inner_bias) + bias

    in_update = [(0.1, states, inputs), (0.1, _HIDDEN, states), (0.5, _HIDDEN, inputs), (0.5, states, _HIDDEN)]
    in_emit = [(0.1, outputs, states), (0.5, _HIDDEN, states), (0.5, outputs, _HIDDEN)]
    scales = [*in_update, (0, _HIDDEN), (0, states), *in_emit, (0, _HIDDEN), (0, outputs)]
    model = Model(states, outputs, inputs, state_fcn=jax.jit(update), output_fcn=jax.jit(emit))
    model.init(params=[0.5 * np.eye(states), *(scale * rng.normal(size=shape) for scale, *shape in scales)])
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    return model


def jax_sysid_fits(data: Experiments, states: int, seed: int = 0) -> Iterator[tuple[str, float, float]]:
    """For jax-sysid's linear and neural models: a name, the seconds of the fit, and the RMSE after the warm-up."""
    from jax_sysid.models import LinearModel
    from jax_sysid.utils import standard_scale, unscale

    outputs, output_mean, output_gain = standard_scale(data.train.outputs)
    inputs, input_mean, input_gain = standard_scale(data.train.inputs)
    sizes, [test], read = (states, outputs.shape[1], inputs.shape[1]), data.tests.values(), data.warm_up
    test_outputs, test_inputs = (test.outputs - output_mean) * output_gain, (test.inputs - input_mean) * input_gain
    linear = LinearModel(*sizes)
    linear.loss(rho_x0=1e-3, rho_th=1e-2)
    linear.optimization(lbfgs_epochs=1000, iprint=-1)
    for name, model in (("linear", linear), ("neural", _residual_network(*sizes, np.random.default_rng(seed)))):
        start = time.perf_counter()
        model.fit(outputs, inputs)
        seconds = time.perf_counter() - start
        first = model.learn_x0(test_inputs[:read], test_outputs[:read], verbosity=False)
        predicted = unscale(np.asarray(model.predict(first, test_inputs)[0]), output_mean, output_gain)
        yield f"jax-sysid, {name}", seconds, rmse(test.outputs[read:], predicted[read:])
