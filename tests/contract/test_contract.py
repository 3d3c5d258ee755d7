"""What every detector promises, in every preset."""

import contextlib
import copy
import json
import shutil
from dataclasses import FrozenInstanceError, dataclass, field, replace

import jax
import numpy as np
import pandas as pd
import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.registry import DETECTORS
from forecastad_jax.training import batching, loop
from tests.contract.case import all_cases

CASES = all_cases()
FOUR_METHODS = ("forecastad", "kde", "maf", "ffjord", "scalogram")


def each(cases):
    return pytest.mark.parametrize("fitted", list(cases), ids=lambda case: case.id, indirect=True)


each_case = each(CASES)
each_of_the_four = each(case for case in CASES if case.detector in FOUR_METHODS)
each_kind_of_item = each(case for case in CASES if case.detector in set(FOUR_METHODS) - {"ffjord"} and not case.preset)


@dataclass
class Fitted:
    case: object
    model: fad.Detector = None
    scores: np.ndarray = None
    kernels: dict = field(default_factory=dict)  # every training step and batch kernel that ran, with its arguments


@pytest.fixture
def fitted(request, models):
    if request.param.id not in models:
        models[request.param.id] = fit(request.param)
    return models[request.param.id]


@pytest.fixture(scope="module")
def models():
    return {}


def fit(case):
    result = Fitted(case)
    train_step, stream_batches = loop.train_steps, batching.stream_batches

    def spy_on_step(recipe, *arguments):
        result.kernels[recipe] = lambda *traced: train_step(recipe, *traced), arguments
        return train_step(recipe, *arguments)

    def spy_on_batches(kernel, fetch, length, size):
        def spied(batch):
            inner = getattr(kernel, "func", kernel)
            result.kernels[getattr(inner, "__code__", inner)] = kernel, (batch,)
            return kernel(batch)

        return stream_batches(spied, fetch, length, size)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "train_steps", spy_on_step)
        patch.setattr(batching, "stream_batches", spy_on_batches)
        result.model = fad.create(case.detector, case.preset, **case.overrides).fit(case.train())
        result.scores = result.model.decision_function(case.normal())
    return result


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-3, atol=2e-3 * max(np.std(expected), 1e-3))


def stream(model, recording):
    """The state and the result after each item."""
    state = model.init_stream()
    for index, item in enumerate(recording.values):
        state, result = model.step(state, item, None if recording.times is None else recording.times[index])
        yield state, result


@contextlib.contextmanager
def traces():
    """The names of the functions that are traced meanwhile."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_trace_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_every_detector_and_preset_has_a_case():
    covered = {(case.detector, case.preset or "default") for case in CASES}
    for name in set(DETECTORS) - {"flow"}:  # that one needs a user's bijection, and is tested with the flows
        assert (name, "default") in covered
        if name in FOUR_METHODS:
            assert {(name, preset) for preset in fad.create(name).presets} <= covered


@pytest.mark.parametrize("name", sorted(set(DETECTORS) - {"flow"}))
def test_mistakes_before_the_fit_are_named(name):
    with pytest.raises(fad.InputError, match="did you mean 'false_alarm_rate'"):
        fad.create(name, false_alarm_rat=0.1)
    with pytest.raises(fad.InputError, match="between 0 and 1"):
        fad.create(name, false_alarm_rate=5)
    with pytest.raises(fad.InputError, match="not fitted"):
        fad.create(name).decision_function(np.zeros((30, 8, 8)))


@each_case
def test_scores_are_finite_and_alarms_follow_the_p_values(fitted):
    model, faulty = fitted.model, fitted.case.faulty()
    scores, table = model.decision_function(faulty), model.score_table(faulty)
    assert isinstance(scores, np.ndarray) and scores.ndim == 1 and np.isfinite(scores).all()
    assert list(table.columns) == ["source", "index", "time", "score", "p_value", "is_anomaly"]
    rate = max(model.config.false_alarm_rate, model.calibration.lowest_rate)
    np.testing.assert_array_equal(model.predict(faulty), table["p_value"] <= rate + 1e-12)


@each_case
def test_a_blatant_fault_raises_an_alarm_with_evidence(fitted):
    faulty = fitted.case.faulty()
    scores = fitted.model.decision_function(faulty)
    if fitted.case.sees_faults:
        assert scores.max() > max(fitted.scores.max(), fitted.model.threshold)
    assert fitted.model.explain(faulty, int(scores.argmax())).summary


@each_case
def test_a_score_does_not_depend_on_the_other_recordings(fitted):
    together = fitted.model.decision_function([fitted.case.faulty(), fitted.case.normal()])
    np.testing.assert_array_equal(together[-len(fitted.scores) :], fitted.scores)


@each_case
def test_the_same_seed_gives_the_same_model_and_a_run_replays_it(fitted, tmp_path):
    case = fitted.case
    for _ in range(2):
        again = fad.create(case.detector, case.preset, **case.overrides)
        again.fit(case.train(), run_dir=tmp_path, resume=True)
        np.testing.assert_array_equal(again.decision_function(case.normal()), fitted.scores)


@each_case
def test_a_saved_model_scores_the_same_after_a_move(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.model.save("model")
    shutil.move("model", "moved")
    loaded = fad.load("moved")
    np.testing.assert_array_equal(loaded.decision_function(fitted.case.normal()), fitted.scores)
    assert (loaded.threshold, loaded.config) == (fitted.model.threshold, fitted.model.config)
    assert json.loads((tmp_path / "moved" / "model.json").read_text())["versions"]["jax"] == jax.__version__


@each_case
def test_step_is_pure_and_agrees_with_the_batch(fitted):
    model, recording, mode = fitted.model, fitted.case.normal(), fitted.case.stream
    times = [None] * len(recording) if recording.times is None else recording.times
    state, results = model.init_stream(), []
    shapes = jax.tree.map(np.shape, state)
    for item, time in zip(recording.values, times, strict=True):
        before, (state, result) = state, model.step(state, item, time)
        results.append(result)
    scores = np.array([result.score for result in results])
    assert np.isfinite(scores).all() and jax.tree.map(np.shape, state) == shapes
    with traces() as names:
        assert model.step(before, item, time)[1].score == scores[-1]
    assert not names
    if mode == "verdict":
        assert results[-1].p_value == model.p_values(recording)[0]
    elif mode != "nothing":
        start = 0 if mode == "scores" else len(scores) // 2
        assert_close(scores[start:], fitted.scores[start:])


@each_case
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_values_never_pass_as_normal(fitted, bad):
    recording = fitted.case.normal()
    values = recording.values.astype(np.float32)
    values[len(values) // 2 :] = bad
    try:
        assert fitted.model.predict(replace(recording, values=values)).any() and not fitted.case.nan_is_refused
    except fad.InputError as error:
        assert recording.name in str(error)


@each_case
def test_wild_values_score_finitely(fitted):
    recording = fitted.case.normal()
    values = recording.values.astype(np.float64)
    values[len(values) // 2 :] = 1e25 * np.random.default_rng(0).normal(size=values[len(values) // 2 :].shape)
    wild = replace(recording, values=values)
    assert np.isfinite(fitted.model.decision_function(wild)).all()
    assert fitted.model.predict(wild).any() or not fitted.case.sees_faults


@each_case
@pytest.mark.parametrize("data", [[], np.zeros((0, 3)), np.zeros((40, 3, 3, 3, 3)), "no such file", ["a", 1], None])
def test_unusable_data_is_refused(fitted, data):
    with pytest.raises(fad.InputError):
        fitted.model.decision_function(data)


@each_case
def test_a_new_length_needs_no_trace_and_no_hidden_transfer(fitted):
    shorter = fitted.case.normal()[:-3]
    jax.config.update("jax_transfer_guard", "disallow")  # the context manager would not reach the batching threads
    try:
        with traces() as names:
            fitted.model.decision_function(shorter)
    finally:
        jax.config.update("jax_transfer_guard", "allow")
    assert not names


@each_case
def test_every_kernel_lowers_for_accelerators(fitted):
    for function, arguments in fitted.kernels.values():
        exported = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments)
        assert exported.platforms == ("cuda", "tpu")


@each_case
def test_the_exported_function_gives_the_scores(fitted):
    recording = fitted.case.normal()
    try:
        exported = fitted.model.export()
    except fad.InputError as error:
        assert "length" in str(error)
        exported = fitted.model.export(len(recording))
    arguments = [recording.values]
    if len(exported.in_avals) == 3:
        arguments += np.divmod(recording.times, 1)
    arguments = [x.astype(kind.dtype) for x, kind in zip(arguments, exported.in_avals, strict=True)]
    function = jax.export.deserialize(exported.serialize()).call
    assert_close(np.ravel(function(*arguments)), fitted.scores)
    arguments[0][len(recording) // 2 :] = np.nan
    assert np.max(function(*arguments)) > fitted.model.threshold


def inputs(recording):
    """A recording's values and times, as a researcher passes them under `jit`."""
    return recording.values, None if recording.times is None else fad.precise(recording.times)


@each_case
def test_the_scorer_is_frozen_and_holds_no_weights(fitted):
    scorer, params = fitted.model.pure()
    assert isinstance(scorer, fad.Scorer) and {scorer: 1}[copy.deepcopy(scorer)] == 1
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(params))
    with pytest.raises(FrozenInstanceError):
        scorer.anything = 1


@each_case
def test_the_pure_score_is_the_models_under_jit_and_vmap(fitted):
    scorer, params = fitted.model.pure()
    normal, faulty = fitted.case.normal(), fitted.case.faulty()
    length = min(len(normal), len(faulty))
    recordings = normal[:length], faulty[:length]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(inputs, recordings))
    together = jax.jit(jax.vmap(scorer.score, (None, 0, 0)))(params, *stacked)
    for scores, recording in zip(together, recordings, strict=True):
        assert_close(scores, fitted.model.decision_function(recording))


@each_case
def test_the_pure_step_scans_as_the_models_step(fitted):
    scorer, params = fitted.model.pure()
    normal = fitted.case.normal()
    recordings = normal, replace(normal, values=normal.values[::-1])

    def scan(params, *items):
        return jax.lax.scan(lambda state, item: scorer.step(params, state, *item), scorer.init(params), items)[1]

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(inputs, recordings))
    together = jax.jit(jax.vmap(scan, (None, 0, 0)))(params, *stacked)
    for scores, recording in zip(together, recordings, strict=True):
        assert_close(scores, [result.score for _, result in stream(fitted.model, recording)])


@each_of_the_four
def test_the_four_methods_have_finite_gradients_that_are_not_zero(fitted):
    scorer, params = fitted.model.pure()
    normal = fitted.case.normal()
    values, times = inputs(normal[:6] if fitted.case.detector == "forecastad" else normal)
    gradient = jax.grad(lambda params, values: scorer.score(params, values, times).sum(), argnums=(0, 1))
    for part in jax.jit(gradient)(params, values.astype(np.float32)):
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(part)])
        assert np.isfinite(flat).all() and flat.any()


@each_case
def test_the_scorer_names_a_wrong_shape_and_the_model_names_the_scorer(fitted):
    scorer, params = fitted.model.pure()
    wrong = np.zeros((40, 3, 3, 3, 3), np.float32)
    with pytest.raises(fad.InputError, match="shape"):
        scorer.score(params, wrong)
    with pytest.raises(fad.InputError, match="shape"):
        scorer.step(params, scorer.init(params), wrong[0])
    with pytest.raises(fad.InputError, match=r"model\.pure\(\)"):
        jax.jit(fitted.model.decision_function)(fitted.case.normal().values)
    with pytest.raises(fad.InputError, match=r"model\.pure\(\)"):
        jax.jit(lambda item: fitted.model.step(fitted.model.init_stream(), item))(fitted.case.normal().values[0])


@each_case
def test_the_monitor_adds_statuses_that_use_no_later_item(fitted):
    model, normal, faulty = fitted.model, fitted.case.normal(), fitted.case.faulty()
    table, added = model.monitor([faulty, normal]), ["status", "event", "reason"]
    pd.testing.assert_frame_equal(table.drop(columns=added), model.score_table([faulty, normal]))
    assert list(table.columns[-3:]) == added
    earlier = model.monitor(faulty if fitted.case.stream == "verdict" else [faulty, normal[:-3]])
    pd.testing.assert_frame_equal(earlier[added], table[added][: len(earlier)])
    assert (table["status"][: -len(fitted.scores)] == "fault").any() or not fitted.case.sees_faults
    assert list(model.set_aside.columns) == ["source", "first", "last", "reason"]


@each_case
def test_what_an_update_accepts_raises_no_alarm_and_is_saved(fitted, tmp_path):
    faulty = fitted.case.faulty()
    model = copy.deepcopy(fitted.model).update(faulty)
    scores = model.decision_function(faulty)
    assert (scores > model.threshold).sum() <= 0.1 * fitted.model.predict(faulty).sum()
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(fad.load(tmp_path / "model").decision_function(faulty), scores)


@each_kind_of_item
def test_after_an_update_the_pure_scorer_is_still_the_models(fitted):
    faulty = fitted.case.faulty()
    model = copy.deepcopy(fitted.model).update(faulty)
    scorer, params = model.pure()
    assert_close(jax.jit(scorer.score)(params, *inputs(faulty)), model.decision_function(faulty))
    _, scores = jax.lax.scan(lambda state, item: scorer.step(params, state, *item), scorer.init(params), inputs(faulty))
    assert_close(scores, [result.score for _, result in stream(model, faulty)])
