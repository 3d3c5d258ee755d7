"""The paper's split by day, and the frames that each setup takes from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from ml_collections import ConfigDict

from forecastad_jax.errors import InputError
from forecastad_jax.evaluation.labelling.days import Day
from forecastad_jax.study.plan import TRAINING_SETUPS

PARTS = ("training", "validation", "test", "deployment")


@dataclass(frozen=True, eq=False)
class Split:
    """Each of the `PARTS` as whole days, and the labelled frames' table that their `rows` point into."""

    days: dict[str, list[Day]]
    table: pd.DataFrame

    @classmethod
    def of(cls, days: Sequence[Day], table: pd.DataFrame, settings: ConfigDict) -> "Split":
        """Normal days go to training, validation and test; days with anomalies to the last two alone.

        The split is the same for every method and seed. Days without any label are left out.
        """
        labels = {day: table["label"].to_numpy()[day.rows] for day in days}
        usable = [day for day in days if not np.isnan(labels[day]).all()]
        later = [day for day in usable if settings.deployment_from and day.name >= settings.deployment_from]
        if settings.deployment_from and not later:
            raise InputError(f"No labelled day is as late as {settings.deployment_from}; change `deployment_from`.")
        earlier = usable[: len(usable) - len(later)]
        is_normal = np.array([np.nanmean(labels[day]) <= settings.tolerated for day in earlier], bool)
        rng = np.random.default_rng(settings.split_seed)
        normal, faulty = (rng.permutation(np.flatnonzero(kind)) for kind in (is_normal, ~is_normal))
        _require_days(len(normal), len(faulty))
        count = int(np.clip(round(settings.training_share * len(normal)), 1, len(normal) - 2))
        chosen = normal[:count], [*normal[count::2], *faulty[1::2]], [*normal[count + 1 :: 2], *faulty[::2]]
        parts = [*([earlier[number] for number in sorted(part)] for part in chosen), later]
        thinned = {name: [day[:: settings.every] for day in part] for name, part in zip(PARTS, parts, strict=True)}
        return cls(thinned, table)

    def training(self, setup: str) -> list[Day]:
        """The training days' frames in the setup's phases, but for any that are labelled anomalous."""
        wanted = (self.table["phase"].isin(TRAINING_SETUPS[setup]) & (self.table["label"] != 1)).to_numpy()
        days = [day.where(wanted[day.rows]) for day in self.days["training"] if wanted[day.rows].any()]
        if not days:
            raise InputError(f"No training frame is in a phase of {setup}; check the labels' `phase` column.")
        return days

    def frames(self, part: str) -> pd.DataFrame:
        """The table's rows for a part, in the order of its scores."""
        return self.table.iloc[[row for day in self.days[part] for row in day.rows]]


def _require_days(normal: int, faulty: int) -> None:
    if normal < 3:
        raise InputError(
            f"Only {normal} day(s) have no anomaly, and training, validation and test each need one; review the "
            "labels, or let days with few anomalies count as normal, as with --config.tolerated=0.01."
        )
    if faulty < 2:
        raise InputError(
            f"Only {faulty} day(s) have anomalies, and validation and test each need one; give more days, or check "
            "the labels and `tolerated`."
        )
