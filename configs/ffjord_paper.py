"""The FFJORD of Schmidt and Simic (2019).

    python train.py --config=configs/ffjord_paper.py --workdir=runs/ffjord_paper

Run time: not measured at this size.
Expected: not measured at this size. docs/results.md has this preset on 2,000 training cycles.

A short trial, which takes 34 s of CPU time and learns little, adds

    --config.epochs=1 --config.data.train_size=500 --config.data.test_size=100
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """Every setting, at its value in the preset. docs/flows.md explains them, and what None chooses."""
    config = ConfigDict(type_safe=False)
    config.detector = "ffjord"
    config.preset = "paper"
    config.seed = 0

    config.data = data = ConfigDict(type_safe=False)
    data.path = None  # files, a folder or a prepared dataset of normal operation; None simulates
    data.test_path = None  # what to score after training on `path`
    data.labels = None  # a file that says which of its items are anomalies
    data.label_column = None
    data.options = {}  # for reading the files, such as {"timezone": "Europe/Madrid"}
    data.simulate = "cycles"
    data.seed = 0
    data.train_size = 5000  # simulated cycles
    data.test_size = 1000

    # Cycles
    config.layout = None  # whether one of the "rows", "files" or windows of a "series" is a cycle
    config.window = None  # steps in a window of a series
    config.columns = None  # the channels of a table
    config.key = None  # the array or JSON key to read
    config.subsample = 10  # take every n-th point
    config.crop = 100  # keep this many points
    config.crop_at = "middle"  # "start" or "middle"
    config.padded = None  # whether the cycles end in padding that is to be cut off
    config.features = "values"  # "values" or "spectrum"
    config.max_values = None  # average neighbouring points down to about this many values

    # Model
    config.gaussian_start = False  # fit Gaussians in closed form, before the network
    config.max_regimes = 32  # the most means that they may have
    config.convolution_units = None  # the width of the network that slides along the cycle; 0 leaves it out
    config.distance = False  # judge a cycle by its worst stretch and by other cycles too
    config.hidden_layers = 2
    config.hidden_units = 256
    config.tolerance = 0.0001  # of the ODE solver
    config.max_solver_steps = 32

    # Training
    config.epochs = 140
    config.steps_per_epoch = None
    config.batch_size = 100
    config.learning_rate = 0.001
    config.learning_rate_decay = "none"  # "cosine" or "none"
    config.weight_decay = 1e-6
    config.clip_norm = None  # the gradient's largest norm
    config.early_stopping_patience = 10  # epochs
    config.early_stopping_delta = 0.0  # the relative fall in held-out loss that counts as progress

    # Alarms
    config.false_alarm_rate = 0.01
    config.false_events_per_day = None
    config.threshold_margin = None
    config.set_aside = False
    config.fault_duration = None
    config.calibration_share = None  # the share of the cycles that sets the threshold
    return config
