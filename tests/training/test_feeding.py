"""An accelerator's way of being fed, tried on the CPU: several steps a call, from several threads."""

import signal
import threading

import jax
import numpy as np
import pytest

from forecastad_jax.training import feeding, loop, step
from forecastad_jax.training.feeding import Examples
from forecastad_jax.training.loop import Schedule, Trainer
from tests.training.problem import ROWS, Regression, signalling
from tests.training.test_loop import START, distance


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of the steps, with the choices of an accelerator."""
    made, train_steps = [], loop.train_steps
    monkeypatch.setattr(feeding, "by_platform", lambda cpu, accelerator: accelerator)
    monkeypatch.setattr(loop, "train_steps", lambda *arguments: made.append(arguments) or train_steps(*arguments))
    return made


def test_several_steps_a_call_give_the_weights_of_single_steps(unbroken, calls, monkeypatch):
    monkeypatch.setattr(feeding, "_BYTES_A_CALL", 3 * ROWS[:7].nbytes)
    model = Regression().fit(ROWS)
    assert [tuple(feed.steps.tolist()) for *_, feed in calls[:4]] == [(0, 3), (3, 6), (6, 8), (8, 11)]
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-5), model.params, unbroken.params)
    np.testing.assert_allclose(model.facts["history"], unbroken.facts["history"], rtol=1e-4)


def test_they_lower_for_accelerators_and_resume_exactly(calls, monkeypatch, tmp_path):
    whole = Regression().fit(ROWS)
    assert len(calls) == 2 * 3
    assert jax.export.export(step.train_steps, platforms=("cuda", "tpu"))(*calls[0]).platforms == ("cuda", "tpu")
    monkeypatch.setattr(loop, "train_steps", signalling(loop.train_steps, 2, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        Regression().fit(ROWS, run_dir=tmp_path)
    resumed = Regression().fit(ROWS, run_dir=tmp_path, resume=True)
    jax.tree.map(np.testing.assert_array_equal, resumed.params, whole.params)


def train(fetch):
    held_out = Examples.of(np.ones(1, np.float32))
    return Trainer(0).train("stage", distance, START, Examples(8, fetch), held_out, Schedule(2, 2, 0.1))


def test_the_next_batch_is_fetched_while_a_step_runs(monkeypatch):
    fetched, train_steps = threading.Semaphore(0), loop.train_steps

    def slow(*arguments):
        if not arguments[-1].steps[0]:
            assert fetched.acquire(timeout=60) and fetched.acquire(timeout=60)
        return train_steps(*arguments)

    monkeypatch.setattr(loop, "train_steps", slow)
    assert len(train(lambda indices: fetched.release() or np.float32(indices)).history) == 2


def test_a_failed_fetch_reaches_the_caller_and_leaves_no_thread():
    def fetch(indices):
        raise OSError("the disk is gone")

    threads = threading.active_count()
    with pytest.raises(OSError, match="the disk is gone"):
        train(fetch)
    assert threading.active_count() == threads


def test_the_steps_use_up_their_state_but_not_the_progress_that_a_run_keeps(unbroken, monkeypatch, tmp_path):
    states, train_steps = [], loop.train_steps

    def stopped_in_the_second_epoch(config, state, key, feed):
        states.append(state)
        if len(states) == 11:
            raise KeyboardInterrupt
        return train_steps(config, state, key, feed)

    monkeypatch.setattr(loop, "train_steps", stopped_in_the_second_epoch)
    with pytest.raises(KeyboardInterrupt):
        Regression().fit(ROWS, run_dir=tmp_path)
    assert all(state.params["first"].is_deleted() for state in states[:10])
    resumed = Regression().fit(ROWS, run_dir=tmp_path, resume=True)
    assert len(states) == 11 + 6 * 8 - 8
    jax.tree.map(np.testing.assert_array_equal, resumed.params, unbroken.params)
