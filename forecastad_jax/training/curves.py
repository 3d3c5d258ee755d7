"""Training curves as TensorBoard event files."""

import time
from collections.abc import Iterable
from pathlib import Path


class Curves:
    """One event file, begun anew by each process that writes it: a resumed run adds its earlier epochs again."""

    def __init__(self, folder: Path) -> None:
        from tensorboardX.record_writer import RecordWriter

        folder.mkdir(parents=True, exist_ok=True)
        self._records = RecordWriter(str(folder.resolve() / "events.out.tfevents.forecastad"))

    def add(self, stage: str, epochs: Iterable[tuple[int, tuple[float, float]]]) -> None:
        """Record each epoch's last step with its training and held-out loss."""
        from tensorboardX.proto.event_pb2 import Event

        for step, losses in epochs:
            event = Event(wall_time=time.time(), step=step)
            for name, loss in zip(("training_loss", "held_out_loss"), losses, strict=True):
                event.summary.value.add(tag=f"{stage}/{name}", simple_value=loss)
            self._records.write(event.SerializeToString())
        self._records.flush()

    def close(self) -> None:
        """Close the file."""
        self._records.close()
