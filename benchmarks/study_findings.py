"""The ForecastAD paper's claims beside what a finished sweep of `study_plan` shows."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks import study_plan as names
from forecastad_jax.evaluation.metrics import auroc
from forecastad_jax.study.plan import Plan, Run
from forecastad_jax.study.sweep import Sweep

TOLD_APART = 95.0  # AUROC in per cent
COMPETITIVE, FAILING = 5.0, 65.0  # points behind the best; an AUROC


class Measures:
    """Figures of the test days, one for each seed. AUROCs are in per cent."""

    def __init__(self, plan: Plan, sweep: Sweep) -> None:
        self._sweep, self._frames = sweep, sweep.split.frames("test")
        self._runs = {(run.method.name, run.training, run.seed): run for one in plan.experiments for run in one.runs()}
        self._scores = functools.cache(lambda key: sweep.scores(self._runs[key], "test"))
        self._normal_days = [day for day in sweep.split.days["test"] if not sweep.split.table["label"][day.rows].any()]

    def runs(self, method: str, training: str = "Tr#2") -> list[Run]:
        """In the order of their seeds."""
        return [run for key, run in self._runs.items() if key[:2] == (method, training)]

    def _auroc(self, chosen: pd.Series, method: str, training: str = "Tr#2") -> np.ndarray:
        scores = (self._scores(key)[chosen] for key in self._runs if key[:2] == (method, training))
        return np.array([100 * auroc(self._frames["label"][chosen].to_numpy(), each) for each in scores])

    def middle(self, method: str, training: str = "Tr#2") -> np.ndarray:
        """The paper's Ts#1."""
        return self._auroc(self._frames["phase"] == "middle", method, training)

    def ends(self, method: str, training: str = "Tr#2") -> np.ndarray:
        """The paper's Ts#2: the start and the end of the day."""
        return self._auroc(self._frames["phase"] != "middle", method, training)

    def collapse(self, method: str) -> np.ndarray:
        """Frames of a mid-day collapse against normal frames of the start."""
        kinds = self._frames["kind"]
        return self._auroc((kinds == "collapse") | ((kinds == "normal") & (self._frames["phase"] == "start")), method)

    def rmse(self, forecast: Callable[..., np.ndarray]) -> float:
        """Of `forecast(recording)` on the days without a fault, from their second frame on."""
        errors = [(forecast(day.recording) - day.recording.values)[1:] for day in self._normal_days]
        return float(np.sqrt(np.square(np.concatenate(errors)).mean(dtype=np.float64)))

    def forecast_rmse(self, method: str) -> list[float]:
        """Of the method's own forecast."""
        models = map(self._sweep.model, self.runs(method))
        return [self.rmse(lambda recording, model=model: model.forecast(recording).mean) for model in models]


def figures(measures: Measures, method: str) -> dict[str, str]:
    """A forecaster's error and what it detects, over its seeds."""
    return {
        "RMSE (C)": harness.spread(measures.forecast_rmse(method), 1),
        "collapse against dawn": _cell(measures.collapse(method)),
        "middle": _cell(measures.middle(method)),
        "start and end": _cell(measures.ends(method)),
    }


def forecasts(measures: Measures) -> harness.Table:
    """The `figures` of each forecaster."""
    variants = names.LONGER, names.FROM_SCRATCH, names.FULL_CONTEXT, names.DENSITY
    methods = names.NO_TIME, names.SECONDS, names.MINUTES, *variants, names.DEFAULT
    rows = [{"method": method} | figures(measures, method) for method in methods]
    repeated = measures.rmse(lambda recording: np.roll(recording.values, 1, axis=0))
    rows.append({"method": "the previous frame", "RMSE (C)": f"{repeated:.1f}"})
    note = (
        "Simulated. AUROC in per cent; the mean and range of 3 seeds, or one seed where no range is given. The RMSE is "
        "that of the test days without faults. [The study](study.md#what-we-found-on-the-simulator) gives the sizes."
    )
    return harness.Table("The published networks at 64 pixels", rows, note)


def findings(measures: Measures) -> harness.Table:
    """The published figures are from the paper's Tables 1 and 2."""
    rows = [*_on_time(measures), *_on_baselines(measures), *_on_training(measures)]
    columns = ("the paper's claim", "its figures", "ours", "agrees")
    note = (
        "Ours are simulated, so only the order of two figures can agree, not their size. AUROC in per cent; the mean "
        "of 3 seeds, but for the last three rows, which have one. `paper` counts time in seconds; minutes are our "
        "departure. ForecastAD had 1,200 steps unless a row says otherwise; with [ten times as many]"
        "(#the-published-network-trained-longer) it leads at the start and end. The full tables are in "
        "`benchmarks/results/full/`."
    )
    return harness.Table(
        "The ForecastAD paper's findings", [dict(zip(columns, row, strict=True)) for row in rows], note
    )


Finding = tuple[str, str, str, str]
_UNITS = {"in seconds": names.SECONDS, "in minutes": names.MINUTES}


def _on_time(measures: Measures) -> list[Finding]:
    blind, rows = measures.collapse(names.NO_TIME).mean(), []
    for unit, method in _UNITS.items():
        found = measures.collapse(method).mean()
        claim = f"Time inputs {unit} tell a mid-day collapse from a normal dawn"
        rows.append((claim, "", f"{found:.1f}", _verdict(found >= TOLD_APART)))
    rows.append(("Without time inputs the two are not told apart", "", f"{blind:.1f}", _verdict(blind < TOLD_APART)))
    for unit, method in _UNITS.items():
        claim = f"Time inputs {unit} help at the start and end"
        rows.append(_higher(claim, "85.8 against 72.9", measures.ends(method), measures.ends(names.NO_TIME)))
    return rows


def _on_baselines(measures: Measures) -> list[Finding]:
    rival, rows = _best(measures.ends, names.IMAGE_BASELINES), []
    for unit, method in (_UNITS | {"in minutes, trained 3 times as long,": names.LONGER}).items():
        claim = f"ForecastAD {unit} leads the image baselines at the start and end"
        rows.append(_higher(claim, "85.8 against 60.2, PatchCore", measures.ends(method), measures.ends(rival), rival))
    rival = _best(measures.middle, names.IMAGE_BASELINES)
    ours, theirs = measures.middle(names.MINUTES).mean(), measures.middle(rival).mean()
    claim, found = "In minutes it is competitive in the middle", f"{ours:.1f} against {theirs:.1f}, {rival}"
    return [*rows, (claim, "94.8 against 96.8, PatchCore", found, _verdict(ours > theirs - COMPETITIVE))]


def _on_training(measures: Measures) -> list[Finding]:
    ends = functools.partial(measures.ends, training="Tr#1")
    best = _best(ends, (*names.IMAGE_BASELINES, names.MINUTES))
    failing = "Trained on the middle alone, all fail at the start and end", "at most 50.6"
    middle = [
        np.mean([measures.middle(name, setup)[:1] for name in names.IMAGE_BASELINES], 0) for setup in ("Tr#1", "Tr#2")
    ]
    from_scratch = measures.ends(names.MINUTES)[:1], measures.ends(names.FROM_SCRATCH)
    return [
        (*failing, f"at most {ends(best).mean():.1f}", _verdict(ends(best).mean() < FAILING)),
        _higher("The image baselines do better in the middle if trained on it alone", "97.6 against 92.5", *middle),
        _higher("Pre-training helps at the start and end", "85.8 against 75.3", *from_scratch),
    ]


def _best(measure: Callable[[str], np.ndarray], methods: Sequence[str]) -> str:
    return max(methods, key=lambda method: measure(method).mean())


def _higher(claim: str, published: str, first: np.ndarray, second: np.ndarray, rival: str = "") -> Finding:
    found = f"{first.mean():.1f} against {second.mean():.1f}" + (f", {rival}" if rival else "")
    overlap = first.min() <= second.max() and second.min() <= first.max()
    return claim, published, found, _verdict(first.mean() > second.mean()) + ("; the seeds overlap" if overlap else "")


def _verdict(agrees: bool) -> str:
    return "yes" if agrees else "no"


def _cell(values: np.ndarray) -> str:
    return harness.spread(values.tolist(), 1)
