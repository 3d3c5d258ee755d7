import numpy as np
import pandas as pd
import pytest
from scipy import signal

import forecastad_jax as fad
from forecastad_jax.cli.main import main
from forecastad_jax.cli.scenarios import laser as scenario
from forecastad_jax.simulate.laser import FAULTS, shift_segment, simulate_video


def test_a_full_video_has_the_papers_size_period_and_detour():
    frames, path, faulty = simulate_video(0)
    assert (frames.shape, frames.dtype) == ((21_500, 32, 32), np.uint16)
    assert frames.max() < 1024
    assert not faulty.any()
    assert np.isfinite(path[:, 0]).sum() == pytest.approx(20_700, abs=60)
    spectrum = abs(np.fft.rfft(path[8000:18000, 0] - path[8000:18000, 0].mean()))
    assert spectrum.argmax() / 10 == pytest.approx(101.2, abs=0.11)
    assert path[2300:5900, 0].max() < min(path[1000:2100, 0].max(), path[6100:, 0].max()) - 0.8


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_changes_only_the_frames_that_it_marks(film, fault):
    normal, spoiled = film(3), film(3, fault)
    np.testing.assert_array_equal(~np.isclose(normal.path, spoiled.path, equal_nan=True).all(axis=1), spoiled.faulty)


@pytest.mark.parametrize(("fault", "heat"), [("power", 0.8), ("dip", 0.6), ("defocus", 1)])
def test_a_beams_fault_keeps_the_path_and_lays_down_the_heat_that_it_should(film, fault, heat):
    normal, spoiled = film(3), film(3, fault)
    np.testing.assert_array_equal(normal.path, spoiled.path)
    onset = spoiled.faulty.argmax()
    sums = [each.frames.sum((1, 2), dtype=float) - 100 * 32**2 for each in (normal, spoiled)]
    cooling = np.convolve([1, -0.8], [1, -0.995]), [1.02, -1.011]  # the inverse of the surface's and the bulk's
    deposits = signal.lfilter(*cooling, sums)[:, spoiled.faulty].sum(axis=1)
    assert deposits[1] / deposits[0] == pytest.approx(heat, abs=0.01)
    np.testing.assert_array_equal(normal.frames[:onset], spoiled.frames[:onset])


def test_the_first_experiment_moves_the_share_asked_for(track):
    moved = np.nan_to_num(shift_segment(track, np.random.default_rng(0), 0.01) - track)
    assert np.count_nonzero(moved) == round(0.01 * np.isfinite(track[:, 0]).sum())
    np.testing.assert_allclose(moved.max(axis=0), [1.5, 0])


def test_the_step_is_that_of_the_real_excerpt(real_data, track):
    (real,) = fad.create("kde").track(real_data / "upm_laser_excerpt" / "diff_frames_from_gif.npz")
    steps = [np.linalg.norm(np.diff(each, axis=0), axis=1).mean() for each in (real, track[500:])]
    assert steps[1] == pytest.approx(steps[0], rel=0.15)


def test_the_demo_finds_its_faults(tmp_path, monkeypatch):
    monkeypatch.setattr(scenario, "simulate_video", lambda *arguments: simulate_video(*arguments, frames=1500))
    assert main(["demo", "laser", "--out", str(tmp_path / "demo")]) == 0
    labels, scores = (pd.read_csv(tmp_path / "demo" / name) for name in ("labels.csv", "scores.csv"))
    assert scores["source"].tolist() == labels["source"].tolist()
    assert scores["is_anomaly"][labels["kind"].isin(["noise", "dropout"])].all()
    page = (tmp_path / "demo" / "report.html").read_text()
    assert "The spot is missing in frames" in page
    assert "starts to wear" in page
