"""How well scores and alarms agree with labels, where 1 is an anomaly."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from forecastad_jax.errors import InputError


class Metrics(NamedTuple):
    """Agreement item by item. What the labels or the alarms leave undefined is None."""

    items: int
    anomalies: int
    auroc: float | None
    aupr: float | None
    accuracy: float | None
    f1: float | None
    false_alarm_rate: float | None
    miss_rate: float | None


def as_flags(values: ArrayLike, count: int, name: str = "labels") -> Bool[np.ndarray, " items"]:
    """`count` zeros and ones, as booleans."""
    array = np.asarray(values)
    if array.shape != (count,):
        raise InputError(f"{count} scores need as many {name}, not shape {array.shape}.")
    if not np.isin(array, (0, 1)).all():
        odd = array[~np.isin(array, (0, 1))].tolist()[0]
        raise InputError(f"The {name} must be 0 (normal) or 1 (anomaly), not {odd!r}.")
    return array.astype(bool)


def labelled(labels: ArrayLike, scores: ArrayLike) -> tuple[Bool[np.ndarray, " items"], Float[np.ndarray, " items"]]:
    """Labels and scores, checked against each other."""
    values = np.asarray(scores, np.float64)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("The scores must be one finite number for each item.")
    return as_flags(labels, len(values)), values


def one_class(labels: Bool[np.ndarray, " items"]) -> str | None:
    """An explanation if the labels are all alike."""
    if labels.any() and not labels.all():
        return None
    kind, lost = ("anomalous", "false-alarm rate") if labels.any() else ("normal", "miss rate")
    return (
        f"All {len(labels):,} labels are {kind}: with only one class, AUROC and AUPR, which rank anomalies against "
        f"normal items, are undefined, and so is the {lost}. Add labelled items of both classes to get them."
    )


def _both_classes(labels: ArrayLike, scores: ArrayLike) -> tuple[Any, Any]:
    flags, values = labelled(labels, scores)
    if explanation := one_class(flags):
        raise InputError(explanation)
    return flags, values


def auroc(labels: ArrayLike, scores: ArrayLike) -> float:
    """The chance that an anomaly scores above a normal item, ties counting half."""
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(*_both_classes(labels, scores)))


def aupr(labels: ArrayLike, scores: ArrayLike) -> float:
    """The area under the precision-recall curve, as average precision, which does not interpolate."""
    from sklearn.metrics import average_precision_score

    return float(average_precision_score(*_both_classes(labels, scores)))


def measure(labels: ArrayLike, scores: ArrayLike, alarms: ArrayLike | None = None) -> Metrics:
    """Every metric. Accuracy, F1 and the two error rates need `alarms`."""
    truth, values = labelled(labels, scores)
    items, anomalies = len(truth), int(truth.sum())
    roc, precision = (None, None) if one_class(truth) else (auroc(truth, values), aupr(truth, values))
    if alarms is None:
        return Metrics(items, anomalies, roc, precision, None, None, None, None)
    raised = as_flags(alarms, items, "alarms")
    false, missed = int((raised & ~truth).sum()), int((truth & ~raised).sum())
    caught = anomalies - missed
    return Metrics(
        items,
        anomalies,
        roc,
        precision,
        accuracy=1 - (false + missed) / items,
        f1=2 * caught / (2 * caught + false + missed) if anomalies else None,
        false_alarm_rate=false / (items - anomalies) if items > anomalies else None,
        miss_rate=missed / anomalies if anomalies else None,
    )
