"""Thresholds chosen with labels: the best F1, the best G-mean, and two that control both risks."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from jaxtyping import Float

from forecastad_jax.errors import InputError


@dataclass(frozen=True)
class Rule:
    """Scores above `alarm_above` alarm, and the others above `review_above` need review. `promise` says why."""

    name: str
    promise: str
    alarm_above: float
    review_above: float | None = None


@dataclass(frozen=True)
class Risks:
    """The error rates to stay under, and the chance, over calibration sets, that both hold."""

    false_alarm_rate: float = 0.01
    miss_rate: float = 0.1
    confidence: float = 0.9

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, Real) and 0.0 < float(value) < 1.0):
                raise InputError(f"The {name.replace('_', ' ')} must lie between 0 and 1 (1% is 0.01), not {value!r}.")


def best(name: str, normal: Float[np.ndarray, " normal"], faulty: Float[np.ndarray, " faulty"]) -> Rule:
    """The threshold with the best `f1` or `gmean` (the geometric mean of recall and specificity) on these scores.

    Every threshold is tried. It lies halfway between two scores, and the highest wins a tie.
    """
    lowest_alarms = np.unique(faulty)[::-1]
    caught = len(faulty) - np.searchsorted(np.sort(faulty), lowest_alarms)
    false = len(normal) - np.searchsorted(np.sort(normal), lowest_alarms)
    if name == "f1":
        title, merits = "F1", 2 * caught / (caught + false + len(faulty))
    else:
        title, merits = "G-mean", np.sqrt(caught * (len(normal) - false) / (len(faulty) * len(normal)))
    chosen = int(np.argmax(merits))
    lowest, scores = lowest_alarms[chosen], np.concatenate([normal, faulty])
    threshold = np.nextafter(lowest, -np.inf)
    if (below := scores[scores < lowest]).size:
        threshold = min(threshold, (lowest + below.max()) / 2)
    promise = (
        f"The threshold has the best {title}, {merits[chosen]:.3f}, on the calibration data, where "
        f"{100 * false[chosen] / len(normal):.3g}% of normal items alarm and "
        f"{100 * (1 - caught[chosen] / len(faulty)):.3g}% of faulty ones do not. Expect somewhat worse on new data."
    )
    return Rule(name, promise, float(threshold))


def risk_controlled(normal: Float[np.ndarray, " normal"], faulty: Float[np.ndarray, " faulty"], risks: Risks) -> Rule:
    """Two thresholds by Learn-then-Test, each given half of the chance of failure.

    Each risk is monotone in its threshold, so thresholds are tested from the safest on, with exact binomial p-values,
    until one fails. The sample size of a test is the number of calibration examples of its class. Where the upper
    threshold alone holds both risks, the band between them is empty.
    """
    failure = (1 - risks.confidence) / 2
    false = _errors_allowed(len(normal), risks.false_alarm_rate, failure, "normal", "false-alarm")
    missed = _errors_allowed(len(faulty), risks.miss_rate, failure, "faulty", "miss")
    upper = float(np.sort(normal)[-1 - false])
    lower = float(np.nextafter(np.sort(faulty)[missed], -np.inf))
    promise = (
        f"With {100 * risks.confidence:.4g}% confidence, at most {100 * risks.false_alarm_rate:.3g}% of normal items "
        f"raise an alarm and at most {100 * risks.miss_rate:.3g}% of faulty items pass without alarm or review."
    )
    return Rule("risk", promise, upper, min(lower, upper))


def _errors_allowed(examples: int, rate: float, failure: float, kind: str, error: str) -> int:
    """The most errors among the examples that still reject a true error rate above `rate`."""
    from scipy.special import bdtr

    allowed = int(np.sum(bdtr(np.arange(examples), examples, rate) <= failure)) - 1
    if allowed < 0:
        needed = math.ceil(math.log(failure) / math.log1p(-rate))
        raise InputError(
            f"A {error} rate of {rate:g} at this confidence needs at least {needed} {kind} examples, and there are "
            f"{examples}; label more data, allow a higher {error} rate, or ask for less confidence."
        )
    return allowed
