"""The rows of a series that do not belong: by each channel's signs over three spans, and by the score."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from forecastad_jax.detectors.monitoring.fences import (
    ABSURD,
    DIRTIEST,
    GROSS,
    HIGH_SCORE,
    MOST_FLAGGED,
    SIGN_DECADES,
    Findings,
    Misfit,
    beyond_and_within,
    excess,
    merged,
    recurs,
    share,
    spells_of,
)
from forecastad_jax.detectors.monitoring.layout import ProfileLayout
from forecastad_jax.detectors.monitoring.sampling import JoinedProfiles
from forecastad_jax.detectors.monitoring.signs import SeriesSigns, fit_units, standardise
from forecastad_jax.evaluation.events import stretches

_WINDOW_DECADES = 3.0  # that of a series' score, whose overlapping windows amount to few values
_MOST_ROWS, _FEWEST_WINDOWS = 2**18, 256  # in a part
_RESTLESS = 0.1  # where more of a series would go, only the gross misfits do
_NEAR_MISSES = 5  # peaks in the outer half of a fence that show a heavy tail
_LEAST_MOVING = 0.25  # the share of rows in which a sign must leave its median to have a fence


def in_series(
    scores: Float[np.ndarray, " items"],
    profiles: JoinedProfiles,
    clock: Float[np.ndarray, " items"],
    layout: ProfileLayout,
) -> Findings:
    """A long series is judged in parts, each by its own fences, which bounds the memory."""
    findings, parts = Findings([], []), math.ceil(len(scores) / max(_MOST_ROWS, _FEWEST_WINDOWS * layout.window))
    for first, end in itertools.pairwise(np.linspace(0, len(scores), parts + 1, dtype=int).tolist()):
        own = JoinedProfiles([rows for _, rows in profiles.pieces(first, end)])
        for joined, found in zip(findings, _in_part(scores[first:end], own, clock[first:end], layout), strict=True):
            joined += [each._replace(first=first + each.first, last=first + each.last) for each in found]
    return findings


def _in_part(
    scores: Float[np.ndarray, " items"],
    profiles: JoinedProfiles,
    clock: Float[np.ndarray, " items"],
    layout: ProfileLayout,
) -> Findings:
    """Measures are tried from the shortest span to the longest, so that the sharpest one says where a misfit lies."""
    found, recurring, is_flagged = [], [], np.zeros(len(scores), bool)
    for span, values, reason in _series_measures(scores, profiles, layout):
        values[: span - 1] = 0  # the span is still filling
        reach = max(span, SeriesSigns.lags)
        if _has_heavy_tail(values, reach):
            values = values / GROSS
        spells = spells_of(values, layout.window, reason)
        if share(spells, len(scores)) > MOST_FLAGGED + len(spells) * span / len(scores) or recurs(spells, clock):
            recurring += beyond_and_within(ABSURD, spells)[1]
            values = np.where(values > ABSURD, values, 0)
        is_explained = _trailing(ndimage.maximum_filter1d, is_flagged, span + max(SeriesSigns.lags, layout.stride))
        for spell in spells_of(np.where(is_explained, 0, values), reach, reason):
            found.append(_traced_back(spell, span))
            is_flagged[found[-1].first : found[-1].last + 1] = True
    if share(merged(found, layout.window), len(scores)) > _RESTLESS:
        found, common = beyond_and_within(GROSS, found)
        recurring += common
    if share(merged(found, layout.window), len(scores)) > MOST_FLAGGED + layout.window / len(scores):
        found, common = beyond_and_within(ABSURD, found)
        recurring += common
    return Findings(merged(found, 1), recurring)


def _traced_back(spell: Misfit, span: int) -> Misfit:
    """The rows behind a spell of a running measure, which passes the fence once 1 / excess of its span is faulty."""
    inside, slack = int(span / min(spell.excess, GROSS)), span // 8
    first, last = spell.first - inside - slack, spell.last - max(span - 1 - inside - slack, 0)
    return spell._replace(first=max(first, 0), last=max(last, spell.first))


def _has_heavy_tail(values: Float[np.ndarray, " items"], gap: int) -> bool:
    """Whether the peaks beyond the fence are outnumbered by those that nearly reach it, and so are of their kind."""
    peaks = np.array([values[first : last + 1].max() for first, last in stretches(values > 0.5, gap=gap)])
    return int((peaks <= 1).sum()) >= max(_NEAR_MISSES, int((peaks > 1).sum()))


def _series_measures(
    scores: Float[np.ndarray, " items"], profiles: JoinedProfiles, layout: ProfileLayout
) -> Iterator[tuple[int, Float[np.ndarray, " items"], str]]:
    """Each measure's span in rows, its `excess` at the row where the span ends, and what it means."""
    sample = [rows for _, rows in profiles.sample(np.ones(len(profiles), bool))]
    is_switch = np.asarray(np.isin(np.concatenate(sample), (0, 1)).all(0))
    centred = list(_centred_signs(profiles, sample, ~is_switch, layout.channels)) if not is_switch.all() else []
    for span in (1, max(layout.window // 4, 2), layout.window):
        for column, reason in centred:
            means = _trailing(ndimage.uniform_filter1d, column, span)
            yield span, excess(abs(means - np.median(means)), SIGN_DECADES), reason
            if span > 1:
                yield span, excess(_trailing(ndimage.uniform_filter1d, abs(column), span), SIGN_DECADES), reason
    is_switched = _trailing(
        ndimage.maximum_filter1d, _in_rare_state(profiles, is_switch), layout.window + layout.stride
    )
    yield layout.window, ~is_switched * excess(scores, _WINDOW_DECADES), HIGH_SCORE


def _centred_signs(
    profiles: JoinedProfiles, sample: list[np.ndarray], chosen: Bool[np.ndarray, " channels"], names: tuple[str, ...]
) -> Iterator[tuple[Float[np.ndarray, " items"], str]]:
    """Each sign of the chosen channels less its median, and what it means. One that mostly rests has no spread."""
    signs, units = SeriesSigns(), fit_units(np.concatenate(sample))
    params = signs.fit([standardise(units, rows)[:, chosen] for rows in sample])
    blocks = [signs.of_stretch(params, standardise(units, rows)[:, chosen]) for _, rows in profiles.blocks()]
    habits = ("has an unusual level", "moves unusually", "does not follow the other channels")
    reasons = [f"{channel} {habit}" for habit in habits for channel in itertools.compress(names, chosen)]
    for column, reason in zip(np.concatenate(blocks).T, reasons, strict=True):
        centred = column - np.median(column)
        if (abs(centred) > 1e-6).mean() > _LEAST_MOVING:
            yield centred, reason


def _in_rare_state(profiles: JoinedProfiles, is_switch: Bool[np.ndarray, " channels"]) -> Bool[np.ndarray, " items"]:
    """Where a channel of zeros and ones is as it seldom is. That is an operator's doing, however high it scores."""
    is_on = np.concatenate([rows[:, is_switch] != 0 for _, rows in profiles.blocks()])
    share_on = is_on.mean(0)
    return np.where(is_on, share_on < DIRTIEST, share_on > 1 - DIRTIEST).any(1)


def _trailing(running: np.ufunc, values: np.ndarray, span: int) -> np.ndarray:
    """A running filter over the `span` items that end at each."""
    return running(values, span, origin=(span - 1) // 2, mode="reflect")
