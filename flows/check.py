"""The test that every bijection must pass before its densities can be believed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from flows.bijection import Bijection
from flows.flow import Flow

_EXAMPLES = 8
_DISTURBANCE = 0.2


def check_bijection(
    bijection: Bijection, dimension: int = 5, conditions: int = 0, *, seed: int = 0, tolerance: float = 1e-3
) -> None:
    """Test the inverse, and the log-determinant against automatic differentiation.

    The weights are disturbed first, since a bijection that starts as the identity would pass whatever it does later.

    Raises:
        AssertionError: Saying which of the two is wrong, and by how much.
    """
    flow = Flow(bijection, dimension, conditions)

    @jax.jit
    def measure(key: PRNGKeyArray) -> tuple[Array, ...]:
        weights, unravel = ravel_pytree(flow.init(key))
        random = np.random.default_rng(seed)
        params = unravel(weights + _DISTURBANCE * random.standard_normal(weights.shape, np.float32))
        x = jnp.asarray(1.5 * random.standard_normal((_EXAMPLES, dimension), np.float32))
        condition = random.standard_normal((_EXAMPLES, conditions), np.float32) if conditions else None
        noise, pull_back, log_det = jax.vjp(lambda x: flow.to_noise(params, x, condition), x, has_aux=True)
        (jacobians,) = jax.vmap(lambda row: pull_back(jnp.broadcast_to(row, x.shape)), out_axes=1)(jnp.eye(dimension))
        return x, jnp.asarray(flow.from_noise(params, noise, condition)), jnp.sum(log_det, -1), jacobians

    x, restored, log_det, jacobians = jax.device_get(measure(jax.random.key(seed)))
    with np.errstate(invalid="ignore"):
        expected = np.linalg.slogdet(jacobians.astype(np.float64)).logabsdet
    findings = {
        "from_noise does not undo to_noise": (restored, x),
        "the log-determinant of to_noise differs from that of its Jacobian": (log_det, expected),
    }
    for fault, (found, wanted) in findings.items():
        if not (np.isfinite(found).all() and np.allclose(found, wanted, rtol=tolerance, atol=tolerance)):
            raise AssertionError(f"{type(bijection).__name__}: {fault}, by up to {np.abs(found - wanted).max():.3g}.")
