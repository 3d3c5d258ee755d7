import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import forecastad_jax as fad
from forecastad_jax.training import loop
from forecastad_jax.training.batching import map_batches
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer

START = {"centre": np.zeros(1, np.float32)}


def distance(params, stats, batch, key, training):
    return jnp.square(batch - params["centre"]), stats


def train(fit, held_out, loss=distance, **schedule):
    examples = (Examples.of(np.float32(values)) for values in (fit, held_out))
    return Trainer(0).train("stage", loss, START, *examples, Schedule(**schedule))


def test_the_steps_equal_optax_adam_with_an_l2_term():
    optimizer = optax.chain(optax.add_decayed_weights(0.1), optax.adam(0.05))
    params, state = START, optimizer.init(START)
    for _ in range(10):
        updates, state = optimizer.update({"centre": 2 * (params["centre"] - 3)}, state, params)
        params = optax.apply_updates(params, updates)
    trained = train([2, 4], [3], epochs=10, batch_size=2, learning_rate=0.05, weight_decay=0.1)
    np.testing.assert_allclose(trained.params["centre"], params["centre"], rtol=1e-5)


def to_target(params, stats, batch, key, training):
    return batch * sum(jnp.square(weights - stats[name]).sum() for name, weights in params.items()), stats


def test_muon_moves_a_kernel_about_as_far_along_each_of_its_directions_and_a_bias_as_adam_does():
    target = {"kernel": np.diag(np.float32([30, 10, 3, 1])).reshape(2, 2, 4), "bias": np.float32([5, -1])}
    start, ones = jax.tree.map(np.zeros_like, target), Examples.of(np.ones(2, np.float32))
    trained = Trainer(0).train("stage", to_target, start, ones, ones, Schedule(1, 2, 0.01, muon=True), target)
    np.testing.assert_allclose(np.diag(trained.params["kernel"].reshape(4, 4)), 0.04, rtol=0.35)
    np.testing.assert_allclose(trained.params["bias"], [0.01, -0.01], rtol=0.5)


def test_training_stops_early_and_keeps_the_best_epoch():
    trained = train([5, 5], [1], epochs=100, batch_size=2, learning_rate=0.1, early_stopping_patience=3)
    held_out = [loss for _, loss in trained.history]
    assert len(held_out) == np.argmin(held_out) + 4 and trained.held_out_loss == min(held_out)
    assert trained.params["centre"][0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("fit", "held_out", "where"), [([1, np.inf], [1], "by step"), ([1, 1], [np.nan], "held-out")])
def test_a_non_finite_loss_stops_the_run(fit, held_out, where):
    with pytest.raises(fad.TrainingError, match=where):
        train(fit, held_out, epochs=3, batch_size=2, learning_rate=0.1)


def test_each_pass_sees_every_example_once():
    seen = []
    examples = Examples(7, lambda indices: seen.extend(indices) or np.float32(indices))
    Trainer(0).train("stage", distance, START, examples, Examples.of(np.ones(1, np.float32)), Schedule(4, 2, 0.1))
    passes = np.reshape(seen[:28], (4, 7))
    assert (np.sort(passes) == np.arange(7)[None]).all() and len({tuple(order) for order in passes}) > 1


def test_the_loop_traces_once_and_hides_no_transfer():
    traces = []

    def counted(*arguments):
        traces.append(arguments[-1])
        return distance(*arguments)

    def guarded(indices):  # from the first batch on, the loop is hot
        jax.config.update("jax_transfer_guard", "disallow")
        return np.float32(indices)

    for length in (7, 12):
        try:
            Trainer(0).train(
                "stage", counted, START, Examples(length, guarded), Examples(6, guarded), Schedule(2, 5, 1)
            )
        finally:
            jax.config.update("jax_transfer_guard", "allow")
    assert traces == [True, False]


@given(st.integers(1, 40), st.sampled_from([1, 4, 7]))
def test_batches_cover_the_items_in_order(length, size):
    np.testing.assert_array_equal(map_batches(jnp.negative, np.float32, length, size), -np.arange(length))


@pytest.mark.parametrize(("gain", "has_stalled"), [(0.02, False), (0.01, True)])
def test_small_gains_add_up_to_progress(gain, has_stalled):
    schedule = Schedule(30, 1, 0.1, early_stopping_patience=4, early_stopping_delta=0.05)
    losses = (1 - gain) ** np.arange(30)
    assert any(loop._has_stalled(losses[:epochs], schedule) for epochs in range(1, 30)) == has_stalled
