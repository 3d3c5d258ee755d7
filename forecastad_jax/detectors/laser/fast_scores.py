"""`Score.advance` and `Score.verdict` for one frame of the fast stream."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from forecastad_jax.detectors.laser.scores import BINS, KNEE, SPANS, TAIL, KLScore, LocalScore, Reference, Score
from forecastad_jax.detectors.laser.spot import MEASURES, WILDEST
from kde.distribution import LEAST_BINNED_VARIANCE, LEAST_MASS, SCOTT_EXPONENT

_POWERS, _SQUARES = np.arange(BINS) ** np.arange(3.0)[:, None], np.arange(-BINS, BINS + 1.0) ** 2
_KERNEL_REACH = 8  # standard deviations


class FastLocalScore:
    """`LocalScore`, with all moving averages in one flat array."""

    def __init__(self, reference: Reference) -> None:
        typical, expected, limits = reference["typical"], reference["expected"], reference["limits"]
        rates = np.broadcast_to(1 / SPANS, limits.shape)
        self._decays, self._intake = 1 - rates.ravel(), block_diag(*(rates / limits))
        self._by_window = [list(zip(typical.tolist(), row, strict=True)) for row in expected.T.tolist()]

    def start(self) -> np.ndarray:
        """The summary of no frames."""
        return np.zeros(self._decays.size)

    def update(
        self, shares: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """The summary and the workpiece's score after one more frame, and the score of its movement."""
        excess = []
        for value, (typical, expected) in zip(values, self._by_window[window], strict=True):
            over = value - typical
            softened = KNEE + math.log1p(over - KNEE) if over > KNEE else over
            excess.append(softened - expected if value == value else 0.0)
        shares = shares * self._decays + np.array([*excess, max(excess[-1] - TAIL, 0.0)]).dot(self._intake)
        return shares, max(verdict, shares.item(shares.argmax())), max(excess)


class FastSpotScore:
    """`SpotScore`. Its summary has two flat rows: each average's share of its limit and its negative; their peaks."""

    def __init__(self, reference: Reference) -> None:
        rates = np.broadcast_to(1 / SPANS, reference["limits"].shape)
        intake = block_diag(*(rates / reference["limits"]))
        self._decays, self._intake = np.tile(1 - rates.ravel(), 2), np.hstack([intake, -intake])
        self._expected = reference["expected"].T.tolist()

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The summary of no frames."""
        return np.zeros(self._decays.size), np.zeros(self._decays.size)

    def departures(self, heat: float, size: float, window: int) -> tuple[float, float]:
        """Those of one frame."""
        if not heat > 0:
            return 0.0, 0.0
        usual_heat, usual_size = self._expected[window]
        return _tamed(math.log(heat) - usual_heat), _tamed(math.log(size) - usual_size)

    def update(
        self, summary: tuple[np.ndarray, np.ndarray], departures: tuple[float, float]
    ) -> tuple[tuple[np.ndarray, np.ndarray], float]:
        """The summary and the verdict after one more frame."""
        shares = summary[0] * self._decays + np.array(departures).dot(self._intake)
        peaks = np.maximum(summary[1], shares)
        return (shares, peaks), peaks.item(peaks.argmax())

    @staticmethod
    def peaks(summary: tuple[np.ndarray, np.ndarray]) -> Float[np.ndarray, "2 measures"]:
        """Those of a `SpotSummary`."""
        return summary[1].reshape(2, len(MEASURES), -1).max(axis=2)


def _tamed(departure: float) -> float:
    return departure if abs(departure) < WILDEST else math.copysign(WILDEST, departure)


class FastNLLScore:
    """`NLLScore`, which has no reference, and whose verdict is its own summary."""

    def __init__(self, reference: Reference) -> None:
        pass

    def start(self) -> np.ndarray:
        """An empty summary."""
        return np.zeros(0)

    def update(
        self, summary: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """The summary as it was, the sum after one more frame, and that frame's surprise."""
        value = 0.0 if math.isnan(values[0]) else values[0]
        return summary, verdict + value, value


class FastKLScore:
    """`KLScore`, with a third of the array calls, and without the far tails of the smoothing kernel."""

    def __init__(self, reference: Reference, reference_first: bool) -> None:
        self._lowest, self._width = reference["bins"].tolist()
        self._reference, self._reference_first = np.maximum(reference["reference"], LEAST_MASS), reference_first
        self._log_reference = np.log(self._reference)

    def start(self) -> np.ndarray:
        """An empty histogram."""
        return np.zeros(BINS)

    def update(
        self, histogram: np.ndarray, verdict: float, values: Sequence[float], window: int
    ) -> tuple[np.ndarray, float, float]:
        """The histogram and its divergence after one more frame, and that frame's surprise."""
        if math.isnan(values[0]):
            return histogram, verdict, 0.0
        place = min(max((values[0] - self._lowest) / self._width, 0), BINS - 1)
        below, histogram = min(int(place), BINS - 2), histogram.copy()
        histogram[below] += below + 1 - place
        histogram[below + 1] += place - below
        return histogram, self._divergence(histogram), values[0]

    def _divergence(self, histogram: Float[np.ndarray, " bins"]) -> float:
        count, first, second = _POWERS.dot(histogram).tolist()
        sample_variance = (second - first * first / count) / max(count - 1, 1)
        variance = max(sample_variance * count**SCOTT_EXPONENT, LEAST_BINNED_VARIANCE)
        reach = int(_KERNEL_REACH * math.sqrt(variance)) + 1
        kernel = np.exp(_SQUARES[max(BINS - reach, 0) : BINS + reach + 1] * (-0.5 / variance))
        reach = len(kernel) // 2
        smooth = np.correlate(histogram, kernel, "full")[reach:-reach]
        density = np.maximum(smooth / np.add.reduce(smooth), LEAST_MASS)
        log_ratios = np.log(density) - self._log_reference
        return max(float(-self._reference.dot(log_ratios) if self._reference_first else density.dot(log_ratios)), 0.0)


FastScore: TypeAlias = FastLocalScore | FastNLLScore | FastKLScore


def fast_score(score: Score, reference: Reference) -> FastScore:
    """The score's twin for single frames."""
    if isinstance(score, KLScore):
        return FastKLScore(reference, score.reference_first)
    return FastLocalScore(reference) if isinstance(score, LocalScore) else FastNLLScore(reference)
