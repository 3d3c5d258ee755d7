"""The KDE grid as published by Atienza, Bielza, Diaz and Larrañaga (2016).

    python train.py --config=configs/kde_paper.py --workdir=runs/kde_paper

Run time: 46 s on one core.
Expected: AUROC 1.0 on 8 simulated videos; the 4 faulty ones raise an alarm, and so does 1 normal one.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """Every setting, at its value in the preset. docs/kde.md explains them, and what None chooses."""
    config = ConfigDict(type_safe=False)
    config.detector = "kde"
    config.preset = "paper"
    config.seed = 0

    config.data = data = ConfigDict(type_safe=False)
    data.path = None  # files, a folder or a prepared dataset of normal operation; None simulates
    data.test_path = None  # what to score after training on `path`
    data.labels = None  # a file that says which of its items are anomalies
    data.label_column = None
    data.options = {}  # for reading the files, such as {"timezone": "Europe/Madrid"}
    data.simulate = "laser"
    data.seed = 0
    data.train_size = 6  # simulated videos
    data.test_size = 8

    # Tracking the spot
    config.input = None  # "video" or "difference"
    config.roi = None  # (top, bottom, left, right); None is the whole frame
    config.min_heat = None  # a frame whose peak is no higher has no spot
    config.spot_radius = None  # pixels around the hottest place that count
    config.despeckle = None  # mend single pixels
    config.frame_rate = None  # frames a second
    config.max_wait = None  # frames without a spot that pass before the cycle
    config.max_gap = None  # and within it
    config.max_pause = None  # repeats of one frame that pass as the camera's shutter
    config.min_length = 0  # frames of the cycle below which a recording ends early; 0 lets any length pass
    config.clock = "spot"  # count frames from the first "spot" or the start of the "recording"

    # The grid of densities
    config.windows = 413  # in time
    config.rows = 2
    config.columns = 2
    config.window_overlap = 0  # the share of a window by which it also learns from its neighbours
    config.bandwidth = "scott"  # "scott", "silverman" or a factor
    config.kernel_floor = False  # choose a least kernel width
    config.rephase = False  # train on phases between the frames
    config.max_points = None  # in a cell; None keeps all
    config.score = "kl"  # "local", "kl" or "nll"
    config.kl_reference_first = False  # True is KL(normal || this workpiece), as in the authors' later code
    config.heat_and_size = False  # of the spot, besides its path; for videos and the local score

    # Alarms
    config.false_alarm_rate = 0.01
    config.false_events_per_day = None
    config.threshold_margin = None
    config.set_aside = False
    config.fault_duration = None
    config.folds = 32  # grids fitted for the threshold; None leaves one recording out at a time
    return config
