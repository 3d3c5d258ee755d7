"""A setting that would change nothing gets a warning, before the data is read."""

import pytest

import forecastad_jax as fad
from forecastad_jax.detectors.registry import DETECTORS


@pytest.fixture
def warnings_of(caplog):
    def warnings_of(name, preset=None, **settings):
        caplog.clear()
        with pytest.raises(fad.InputError):
            fad.create(name, preset, **settings).fit([])
        return [message for message in caplog.messages if "no effect" in message]

    return warnings_of


@pytest.mark.parametrize(
    ("name", "preset", "settings", "cause"),
    [
        ("forecastad", None, {"context": 5}, "forecaster='probabilistic'"),
        ("forecastad", "video", {"use_tau": True}, "forecaster='motion'"),
        ("forecastad", "paper", {"learned_view": True}, "forecaster='published'"),
        ("forecastad", "density", {"flow_steps": 2, "bijection": "mine"}, "bijection='mine'"),
        ("kde", None, {"kl_reference_first": True}, "score='local'"),
        ("kde", "paper", {"heat_and_size": True}, "score='kl'"),
        ("maf", "paper", {"distance": True}, "gaussian_start=False"),
        ("lof", None, {"crop_at": "middle"}, "crop=None"),
        ("svdd", None, {"nu": 0.2}, "objective='one_class'"),
        ("padim", None, {"learning_rate": 0.1, "extractor": "imagenet"}, "extractor='imagenet'"),
    ],
)
def test_the_warning_names_the_setting_and_its_cause(warnings_of, name, preset, settings, cause):
    assert warnings_of(name, preset, **settings) == [
        f"Warning: the setting {next(iter(settings))} has no effect with {cause}."
    ]


@pytest.mark.parametrize("name", sorted(DETECTORS))
def test_a_preset_written_out_in_full_gets_none(warnings_of, name):
    for preset in ("default", *fad.create(name).presets):
        model = fad.create(name, preset)
        assert not warnings_of(name, preset, **model.config.to_dict() | dict(model.earlier_settings))


def test_a_setting_that_counts_gets_none(warnings_of):
    assert not warnings_of("forecastad", "paper", context=5)
    assert not warnings_of("fastflow", extractor="imagenet", learning_rate=0.1)
