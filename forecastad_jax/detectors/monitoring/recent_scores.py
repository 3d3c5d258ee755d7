"""The recent past of the score, and the level above which a score is sudden beside it.

Scores come as levels: 0 is typical, 1 is the threshold, and above that the scale is logarithmic.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from forecastad_jax.detectors.monitoring.baseline import (
    BRIEF,
    SHORTEST_PAUSE,
    VARIANCE_MEMORIES,
    Baseline,
    Moments,
    choose,
)

_RAISED = 0.4  # the level from which the latest scores count as raised
_HEADROOM = 0.1  # the baseline is high when its mean plus two standard deviations is this far above the alarm level
_DEVIATIONS, _MOST_RISE = 5.0, 2.0  # what makes a score sudden under drift, and the most levels that this may take
_WIDEST_VARIANCE = 0.1  # that a baseline takes over from a change
_NEW_CHANGE = 1.0  # the levels by which a score must jump to begin one
_MARGINAL = 1.5  # times the limit
_CLIMBING = 0.15  # the levels by which a score that still climbs lies above the mean of its change
_WINDOWS = 2  # that the score of a series is averaged over, at least


class RecentScores(NamedTuple):
    """The baseline; a quicker mean of the `latest` levels that were not sudden; and the last item's `limit`."""

    baseline: Baseline
    latest: Float[Array, ""]
    limit: Float[Array, ""]

    @classmethod
    def start(cls) -> "RecentScores":
        """Typical scores, whose limit is the threshold."""
        return cls(Baseline.of(0.0, _DEVIATIONS**-2), jnp.float32(0), jnp.float32(1))

    @property
    def are_raised(self) -> Bool[Array, ""]:
        """Whether the latest scores lie well above the typical one."""
        return self.latest > _RAISED

    @property
    def alarm_level(self) -> Float[Array, ""]:
        """The threshold. It follows raised scores by half of their rise, or a baseline just under it would flicker."""
        return 1 + self.are_raised * jnp.log1p(self.latest.clip(0, 1) / 2)

    @property
    def are_high(self) -> Bool[Array, ""]:
        """Whether the recent scores pass the alarm level as a matter of course."""
        mean, variance = self.baseline.trusted
        return mean + 2 * jnp.sqrt(variance) > self.alarm_level + _HEADROOM

    @property
    def widest_limit(self) -> Float[Array, ""]:
        """The most that any drift can account for."""
        return jnp.maximum(self.baseline.trusted.mean, 1) + _MOST_RISE

    def next_limit(self, has_moved: Bool[Array, ""]) -> Float[Array, ""]:
        """The alarm level, or under drift what is rare among the recent scores. It stands while a fault goes on.

        Where some sign `has_moved` slowly the score may be climbing, and the baseline lags behind it.
        """
        (mean, variance), has_drifted = self.baseline.trusted, has_moved | self.are_high
        mean = jnp.where(has_moved & (self.baseline.age == 0), jnp.maximum(mean, self.baseline.following.mean), mean)
        rare = mean + jnp.minimum(_DEVIATIONS * jnp.sqrt(variance), _MOST_RISE)
        limit = jnp.where(self.baseline.quiet < SHORTEST_PAUSE, self.limit, jnp.maximum(has_drifted * rare, 1))
        return jnp.maximum(limit, self.alarm_level)

    def have_levelled_off(self, level: Float[Array, ""], window: int, stride: int) -> Bool[Array, ""]:
        """Whether a change that is younger than a window has stopped climbing, so that no more odd rows enter it."""
        is_young = (self.baseline.age > max(window // BRIEF, 1)) & (self.baseline.age < window + stride - 1)
        return is_young & (level <= self.baseline.following.mean + _CLIMBING)

    def follow(self, level: Float[Array, ""], limit: Float[Array, ""], is_sudden: Bool[Array, ""]) -> "RecentScores":
        """Count the age of the present change, from 0 if the score has jumped again."""
        is_new = level > self.baseline.following.mean + _NEW_CHANGE
        baseline = self.baseline._replace(age=jnp.where(is_new, 0, self.baseline.age))
        return RecentScores(baseline.follow(level, is_sudden), self.latest, limit)

    def learn(self, level: Float[Array, ""], excess: Float[Array, ""], memory: int, window: int) -> "RecentScores":
        """Learn from a score that is `excess` times its limit.

        The first scores of a marginal change count too, so that one which keeps coming back stops being news.
        """
        (mean, variance), span = self.baseline.trusted, _WINDOWS * window
        learned = Moments(
            mean + (level - mean) / max(memory, span),
            variance + ((level - mean) ** 2 - variance) / max(VARIANCE_MEMORIES * memory, span),
        )
        is_marginal = (excess < _MARGINAL) & (self.baseline.age <= max(window, BRIEF))
        trusted = choose((excess <= 1) | is_marginal, learned, self.baseline.trusted)
        latest = self.latest + (excess <= 1) * (level - self.latest) / max(BRIEF, span)
        return self._replace(baseline=self.baseline._replace(trusted=trusted), latest=latest)

    def settle(self, where: Bool[Array, ""]) -> "RecentScores":
        """Take the change as the way that things now are."""
        return self._replace(baseline=self.baseline.settle(where, _WIDEST_VARIANCE))
