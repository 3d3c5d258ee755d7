"""The `video` preset on UCSD Ped2: frame AUROC over the concatenated test clips, with no per-clip normalisation."""

import time

import numpy as np
from scipy import ndimage
from sklearn.metrics import roc_auc_score

import forecastad_jax as fad
from benchmarks import harness


def main() -> None:
    """Train on the normal clips and score the test clips."""
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    folder = args.data / "ucsd_ped2"
    clips = [np.load(path) for path in sorted((folder / "test").glob("*.npz"))]
    frames, labels = [clip["frames"] for clip in clips], np.concatenate([clip["labels"] for clip in clips])
    aurocs, seconds = [], []
    for seed in range(args.seeds):
        start = time.perf_counter()
        model = fad.create("forecastad", preset="video", seed=seed).fit(folder / "train")
        seconds.append(time.perf_counter() - start)
        aurocs.append(roc_auc_score(labels, model.decision_function(frames)))
    changes = [np.square(np.diff(clip.astype(np.float32), axis=0, prepend=clip[1:2])) for clip in frames]
    blocks = np.concatenate([ndimage.uniform_filter(change, 10, axes=(1, 2)).max(axis=(1, 2)) for change in changes])
    rows = [
        {
            "method": "`video`",
            "frame AUROC": harness.spread(aurocs),
            "training (s)": harness.spread(seconds, 0),
            "target": "at least 0.94, under 600 s",
        },
        {
            "method": "previous-frame difference, worst 10 x 10 block",
            "frame AUROC": f"{roc_auc_score(labels, blocks):.3f}",
        },
    ]
    note = f"{len(clips)} of the 12 test clips, at 120 x 180; {args.seeds} seed(s). Training time includes compilation."
    harness.publish("forecastad_ped2", [harness.Table("UCSD Ped2", rows, note)])


if __name__ == "__main__":
    main()
