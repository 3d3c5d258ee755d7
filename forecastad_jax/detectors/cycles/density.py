"""The flow detectors' density: Gaussians for the operating regimes, a convolution, a curve for the tails, a network."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from flows import Bijection, Chain, Flow, SinhArcsinh, Triangular
from flows.flow import log_terms, total
from forecastad_jax.detectors.cycles.scorer import Diagnosis, Known, Params, Rows, Scores
from forecastad_jax.detectors.cycles.views import with_views


@dataclass(frozen=True)
class Density:
    """log p(x) = log share_r + log N(f_r(x); 0, I) + log |det df_r/dx|, in the regime r that suits x best.

    The flow f is `Triangular`, the `convolution` if any, `SinhArcsinh` and `network`, given the regime; or `network`
    alone without that start, as in Schmidt and Simic (2019). Choosing one regime runs the network once however many
    there are. That is the mixture's density wherever regimes are distinct, and a little below it where they overlap.
    """

    network: Bijection
    dimension: int
    has_start: bool
    channels: int = 1
    convolution: Bijection | None = None

    def __call__(self, model: Params, features: Rows, known: Known) -> Diagnosis:
        """Score by -log p, and by the model's other views. Features not known yet cost their usual amount."""
        is_known = jnp.arange(self.dimension)[None] < known[:, None]
        regime, log_share = self._regime(model, features, is_known)
        flow, params = self._whole_flow(model)
        noise, log_det = flow.to_noise(params, features, regime)
        surprise = jnp.where(is_known, -log_terms(noise, log_det) - model["usual"][None], 0)
        log_prob = log_share - total(surprise) - model["usual"].sum()
        diagnosis = Diagnosis(-log_prob, features, surprise, log_prob, jnp.asarray(noise))
        return with_views(model, diagnosis, self.channels, is_known.all(1))

    @functools.partial(jax.jit, static_argnums=0)
    def generate(self, model: Params, key: PRNGKeyArray, numbers: Int[Array, " cycles"]) -> Rows:
        """Standardised features of new cycles, each of which depends on the key and its own number alone."""
        flow, params = self._whole_flow(model)

        def one(number: Int[Array, ""]) -> Float[Array, " dimension"]:
            for_regime, for_noise = jax.random.split(jax.random.fold_in(key, number))
            regime = None
            if self.has_start:
                shares = model["shares"]
                regime = jax.nn.one_hot(jax.random.categorical(for_regime, jnp.log(shares)), len(shares))
            return flow.sample(params, for_noise, 1, regime)[0]

        return jax.vmap(one)(numbers)

    def _flow(self, bijection: Bijection, model: Params) -> Flow:
        return Flow(bijection, self.dimension, len(model.get("shares", ())))

    def _whole_flow(self, model: Params) -> tuple[Flow, Params]:
        if not self.has_start:
            return self._flow(self.network, model), model["network"]
        layers = {"gaussian": Triangular(), "convolution": self.convolution, "tails": SinhArcsinh()}
        present = {name: layer for name, layer in layers.items() if layer is not None} | {"network": self.network}
        params = {f"layers_{depth}": model[name] for depth, name in enumerate(present)}
        return self._flow(Chain(tuple(present.values())), model), params

    def _regime(
        self, model: Params, x: Rows, is_known: Bool[Array, "cycles dimension"]
    ) -> tuple[Float[Array, "cycles regimes"] | None, Scores | float]:
        """r = argmax (log share_r - |W (x - mean_r)|^2 / 2), where W whitens. Returns r, one-hot, and log share_r."""
        if not self.has_start:
            return None, 0.0
        choices, log_shares = jnp.asarray(np.eye(len(model["shares"]), dtype=np.float32)), jnp.log(model["shares"])
        best = jnp.zeros(x.shape[0], jnp.int32)
        if len(choices) > 1:
            whiten = functools.partial(self._flow(Triangular(), model).to_noise, model["gaussian"])
            noise, centres = whiten(x, choices[0])[0], whiten(model["gaussian"]["means"], choices[0])[0]
            squares = jnp.where(is_known[:, None], (noise[:, None] - centres[None]) ** 2, 0).sum(2)
            best = jnp.argmax(log_shares[None] - squares / 2, axis=1)
        return choices[best], log_shares[best]
