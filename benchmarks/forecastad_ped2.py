"""The `video` preset on UCSD Ped2: frame AUROC over the concatenated test clips, with no per-clip normalisation."""

import time

import numpy as np
from scipy import ndimage
from sklearn.metrics import roc_auc_score

import forecastad_jax as fad
from benchmarks import harness


def areas(labels: list[np.ndarray], scores: np.ndarray) -> list[float]:
    """The AUROC over all clips, and then with each one left out."""
    clip_of, joined = np.repeat(np.arange(len(labels)), list(map(len, labels))), np.concatenate(labels)
    return [roc_auc_score(joined[clip_of != out], scores[clip_of != out]) for out in range(-1, len(labels))]


def frame_difference(clip: np.ndarray) -> np.ndarray:
    """The mean squared change of each frame's worst block."""
    change = np.square(np.diff(clip.astype(np.float32), axis=0, prepend=clip[1:2]))
    return ndimage.uniform_filter(change, 10, axes=(1, 2)).max(axis=(1, 2))


def main() -> None:
    """Train on the normal clips and score the test clips."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    paths = sorted((args.data / "ucsd_ped2" / "test").glob("*.npz"))
    frames, labels = ([np.load(path)[part] for path in paths] for part in ("frames", "labels"))
    runs, seconds = [], []
    for seed in range(args.seeds):
        start = time.process_time()
        model = fad.create("forecastad", preset="video", seed=seed).fit(args.data / "ucsd_ped2" / "train")
        seconds.append(time.process_time() - start)
        runs.append(areas(labels, model.decision_function(frames)))
    plain = areas(labels, np.concatenate([frame_difference(clip) for clip in frames]))
    names = ["all", *(f"all but {path.stem}" for path in paths)]
    rows = [
        {"clips": name, "`video`": harness.spread(ours), "frame difference, worst 10 x 10 block": f"{theirs:.3f}"}
        for name, ours, theirs in zip(names, np.transpose(runs).tolist(), plain, strict=True)
    ]
    note = (
        f"Frame AUROC on {len(paths)} of the 12 test clips, at 120 x 180, over {args.seeds} seed(s). "
        f"Training took {harness.spread(seconds, 0)} CPU seconds."
    )
    harness.publish("forecastad_ped2", [harness.Table("UCSD Ped2", rows, note)])


if __name__ == "__main__":
    main()
