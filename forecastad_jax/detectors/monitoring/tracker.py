"""Telling faults from drift: a pure `lax.scan` body over the recent signs and scores, whose state does not grow."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from forecastad_jax.detectors.monitoring.baseline import choose
from forecastad_jax.detectors.monitoring.echo import Echo
from forecastad_jax.detectors.monitoring.recent_scores import RecentScores
from forecastad_jax.detectors.monitoring.recent_signs import Limits, RecentSigns

_CREPT, _SUDDEN = 2.5, 5.0  # standard deviations of a sign, where the score is steep
_FAINT = 3.0  # times its limit; a stronger score is a fault for as long as it lasts, though it may be an echo
_ONSET = 2  # items; a score that was sudden for longer, before any sign had crept, is a step


class Item(NamedTuple):
    """What the tracker is shown.

    Attributes:
        level: The score, as `Policy.levels` gives it.
        signs: See `signs.py`.
        is_whole: Whether the score covers a whole window.
        is_accepted: Whether the user has called items like it normal.
        is_disturbed: For each sign, whether an instrument behind it has just broken or recovered.
    """

    level: Float[Array, ""]
    signs: Float[Array, " signs"]
    is_whole: Bool[Array, ""]
    is_accepted: Bool[Array, ""]
    is_disturbed: Bool[Array, " signs"]


class State(NamedTuple):
    """All that is remembered."""

    signs: RecentSigns
    scores: RecentScores
    echo: Echo


class Verdict(NamedTuple):
    """What an item is.

    Attributes:
        is_fault: Unlike the training data and unlike the recent past.
        is_unlike: Unlike the training data.
        has_settled: A sudden change has become the baseline here.
        strength: How far the item is from the recent past, where 1 is the most that is normal.
        sign: The most sudden sign, or -1 if there is none.
    """

    is_fault: Bool[Any, ""]
    is_unlike: Bool[Any, ""]
    has_settled: Bool[Any, ""]
    strength: Float[Any, ""]
    sign: Int[Any, ""]


@dataclass(frozen=True)
class Tracker:
    """The sizes that the baselines go by.

    Attributes:
        memory: The items that a sign's mean is averaged over.
        hold: The items for which a sudden change stays a fault.
        window, stride, is_steep: Those of the `ProfileLayout`.
        signs_raise_alarms: See `Signs.raise_alarms`.
    """

    memory: int
    hold: int
    window: int
    stride: int
    signs_raise_alarms: bool
    is_steep: bool = False

    def init(self, limits: Limits) -> State:
        """The state at the end of the training data."""
        signs = RecentSigns.of(limits)
        return State(signs, RecentScores.start(), Echo.none(signs.means))

    def step(self, limits: Limits, state: State, item: Item, strictness: Array | float = 1.0) -> tuple[State, Verdict]:
        """Judge one item, then learn from it. `strictness` multiplies what it takes to be sudden."""
        if self.is_steep:  # an average of the departures would take the baseline's lag behind a ramp for a step
            envelope = _SUDDEN * jnp.sqrt(limits.variance)
            limits = limits._replace(envelopes=jnp.broadcast_to(envelope, limits.envelopes.shape))
        departure = state.signs.compare(limits, item.signs)
        is_outside = (item.signs < limits.low) | (item.signs > limits.high)
        is_outside &= self.signs_raise_alarms & ~item.is_accepted
        is_raising = departure.is_leaving & ~item.is_accepted & (item.level > state.scores.alarm_level)
        strengths = jnp.where((is_outside | is_raising) & ~item.is_disturbed, departure.sizes, 0)
        signs = state.signs.learn(limits, item.signs, departure, strengths > strictness, self.memory)
        sign = jnp.argmax(jnp.append(strictness, strengths)) - 1

        has_moved = self.signs_raise_alarms & (signs.moved > self.window // 4)
        has_crept = self._has_crept(state, has_moved & (signs.moved < self.hold))
        has_drifted = has_moved | has_crept | state.scores.are_high
        is_returning = has_drifted & (~departure.is_leaving & (departure.sizes > 1)).any()
        echo, is_echo = self._echo(limits, state.echo, signs, item.level, (sign >= 0) | is_returning)
        limit = jnp.maximum(state.scores.next_limit(has_moved), has_crept * state.scores.widest_limit)
        scores, score_strength = self._judge_score(state.scores, item, limit, is_echo, strictness)
        # A faint score that no sign explains echoes too: it counts while it climbs, and again if it outlasts a window.
        is_unexplained = (score_strength < _FAINT) & (signs.moved == 0)
        score_strength *= ~(is_unexplained & scores.have_levelled_off(item.level, self.window, self.stride))
        strength = jnp.maximum(strengths.max(initial=0), score_strength)

        is_high = jnp.where(item.is_whole, item.level, scores.baseline.trusted.mean) > 1
        is_unlike = is_outside.any() | (is_high & (has_drifted | scores.are_raised))
        stays_high = (scores.baseline.age >= self.hold) & (scores.baseline.quiet == 0) & item.is_whole & ~is_echo
        has_settled = (signs.baseline.age >= self.hold).any() | stays_high | self._proves_a_ramp(state, signs)
        state = self._settle(State(signs, scores, echo), has_settled, item.is_disturbed)
        return state, Verdict(strength > strictness, is_unlike, has_settled, strength, sign)

    def _has_crept(self, state: State, has_lately_moved: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether a drift has set in, under which the score climbs faster than its baseline can follow."""
        is_no_step = state.scores.baseline.age < _ONSET
        if not self.is_steep:
            return has_lately_moved & is_no_step
        return (abs(state.signs.means) > _CREPT).any() & (is_no_step | (state.scores.baseline.quiet > 0))

    def _proves_a_ramp(self, state: State, signs: RecentSigns) -> Bool[Array, ""]:
        """Whether a steep score alone is sudden, and a baseline has just got further than an unseen step could go."""
        before, now = ((abs(means) > _SUDDEN).any() for means in (state.signs.means, signs.means))
        is_unexplained = (state.scores.baseline.age >= _ONSET) & (signs.baseline.age == 0).all()
        return self.is_steep & now & ~before & is_unexplained

    def _echo(
        self, limits: Limits, echo: Echo, signs: RecentSigns, level: Array, is_sudden: Array
    ) -> tuple[Echo, Bool[Array, ""]]:
        """Whether sudden rows in the window account for the score: not if they left a step behind."""
        if self.window == 1:
            return echo, jnp.bool(False)
        echo = echo.forget(~is_sudden & (echo.since < self.memory) & signs.has_stepped(limits, echo.means))
        echo = echo.follow(level, signs.means, is_sudden, self.window, self.stride)
        return echo, echo.explains(level, self.window, self.stride)

    def _judge_score(
        self, scores: RecentScores, item: Item, limit: Array, is_echo: Array, strictness: Array | float
    ) -> tuple[RecentScores, Float[Array, ""]]:
        """The score's strength. Neither an echo nor a window that is still filling is learned from.

        While a window fills after a gap, a change that was going on is taken to go on, so its hold does not start anew.
        """
        strength = jnp.where(item.is_disturbed.any(), 0, jnp.exp(item.level - limit))
        level = jnp.where(item.is_whole, item.level, scores.baseline.following.mean)
        is_sudden = jnp.where(item.is_whole, strength > strictness, scores.baseline.quiet == 0)
        scores = scores.follow(level, limit, is_sudden)
        learned = scores.learn(item.level, strength / strictness, self.memory, self.window)
        return choose(item.is_whole & ~is_echo, learned, scores), jnp.where(is_echo, 0, strength)

    def _settle(self, state: State, has_settled: Array, is_disturbed: Array) -> State:
        """A sign that changed much later, and so by another cause, goes on counting."""
        is_newer = (state.signs.baseline.quiet == 0) & (state.signs.baseline.age < self.hold // 2)
        signs = state.signs.settle(is_disturbed | (has_settled & ~is_newer))
        return State(signs, state.scores.settle(has_settled | is_disturbed.any()), state.echo)
