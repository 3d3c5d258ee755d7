import json
import logging

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from forecastad_jax import InputError, Recording, read
from forecastad_jax.cli.repeats import saying_once
from forecastad_jax.data.channels import match_channels
from forecastad_jax.data.checks import check_units, require_finite, summarise
from forecastad_jax.data.missing import apply_missing

GAPS = "time,a,b\n0,1,\n1,,5\n4,9,8\n"


def test_missing_values_are_kept_and_then_refused(write):
    with pytest.raises(InputError, match=r"data\.csv: .*index 0 .*channel 'b'.*2 items.*--missing"):
        require_finite(read(write(GAPS)))


@pytest.mark.parametrize(("rule", "values"), [("drop", [[9, 8]]), ("interpolate", [[1, 5], [3, 5], [9, 8]])])
def test_a_repair_is_announced(write, caplog, rule, values):
    assert_array_equal(read(write(GAPS), missing=rule).values, values)
    assert [record.levelname for record in caplog.records if "2 items of 3" in record.message] == ["WARNING"]


@pytest.mark.parametrize("rule", ["drop", "interpolate"])
def test_a_dead_channel_cannot_be_repaired(write, rule):
    with pytest.raises(InputError, match="--columns"):
        read(write("a,b\n1,NaN\n2,NaN\n"), missing=rule)


def test_gaps_are_filled_within_a_cycle_and_within_a_frame():
    cycles = np.array([[1, np.nan, 3], [10, 20, np.inf]])
    assert_array_equal(apply_missing(Recording(cycles), "interpolate", axis=1).values, [[1, 2, 3], [10, 20, 20]])
    assert_array_equal(apply_missing(Recording(cycles[..., None]), "interpolate").values[0], [[1], [2], [3]])
    whole = np.arange(3.0)[:, None, None] * np.ones((3, 16, 16))
    frames = whole.copy()
    frames[:, 4, 4] = frames[1] = np.nan
    assert_array_equal(apply_missing(Recording(frames), "interpolate").values, whole)
    assert np.isnan(frames[1]).all()


def test_channels_are_matched_by_name():
    recording = Recording(np.array([[1, 2, 3]]), channels=("extra", "FLOW_RATE", "Level "))
    matched = match_channels(recording, ["level", "flow rate"])
    assert (matched.values.tolist(), matched.channels) == ([[3, 2]], ("level", "flow rate"))
    with pytest.raises(InputError, match="needs the channel 'speed'"):
        match_channels(recording, ["level", "speed"])
    with pytest.raises(InputError, match="3 unnamed channels"):
        match_channels(Recording(recording.values), ["level", "speed"])


def temperatures(seed):
    return np.random.default_rng(seed).normal(25, 3, (300, 20, 20))


@pytest.mark.parametrize(
    ("scale", "offset", "guess"),
    [
        (1, 273.15, "data in kelvin"),
        (1.8, 32, "data in degrees F"),
        (100, 27315, "hundredths of a kelvin"),
        (1e-3, 0, "model in a unit 1,000 times smaller"),
        (61, 14000, "may be in other units"),
    ],
)
def test_other_units_get_a_warning(caplog, scale, offset, guess):
    summary = json.loads(json.dumps(summarise([Recording(temperatures(0))]), allow_nan=False))
    check_units(Recording(temperatures(1) * scale + offset), summary)
    assert guess in caplog.text


def test_faults_and_seasons_get_no_warning(caplog):
    summary, hot_spot = summarise([Recording(temperatures(0))]), temperatures(1)
    hot_spot[:, :3, :3] += 200
    for values in (temperatures(1), temperatures(1) + 20, hot_spot, np.zeros((3, 20, 20))):
        check_units(Recording(values), summary)
    assert not caplog.text


def test_the_channel_in_other_units_is_named(caplog):
    values, names = temperatures(0)[:, 0, :2], ("inlet", "outlet")
    check_units(
        Recording(values + np.array([[0, 273.15]]), channels=names), summarise([Recording(values, channels=names)])
    )
    assert "channel 'outlet'" in caplog.text


def test_stated_units_must_agree():
    celsius, kelvin = (Recording(temperatures(0), unit=unit) for unit in ("°C", "K"))
    with pytest.raises(InputError, match=r"unit is K.*°C"):
        check_units(kelvin, summarise([celsius]))
    with pytest.raises(InputError, match="same units"):
        summarise([celsius, kelvin])


def test_a_quiet_cycle_is_not_taken_for_other_units(caplog):
    values = np.random.default_rng(0).normal(size=500)
    check_units(Recording(values / 10), summarise([Recording(values)]))
    assert not caplog.text
    check_units(Recording(values * 10), summarise([Recording(values)]))
    assert "the data in a unit 10 times smaller" in caplog.text


def test_a_command_warns_of_other_units_once(capsys):
    summary, logger = summarise([Recording(temperatures(0))]), logging.getLogger("forecastad_jax")
    logger.addHandler(handler := logging.StreamHandler())
    try:
        with saying_once():
            for seed in range(4):
                check_units(Recording(temperatures(seed) + 273.15, source=f"day {seed}"), summary)
    finally:
        logger.removeHandler(handler)
    first, rest = capsys.readouterr().err.splitlines()
    assert "day 0" in first
    assert "3 more" in rest
