"""The scalogram autoencoder on a pump's four sensors.

    python train.py --config=configs/scalogram.py --workdir=runs/scalogram

Run time: 37 s on one core.
Expected: AUROC 0.962 and AUPR 0.746 on 7,000 simulated steps; all 6 faults are caught.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    """Every setting, at its value in the preset. docs/scalogram.md explains them, and what None chooses."""
    config = ConfigDict(type_safe=False)
    config.detector = "scalogram"
    config.preset = "default"
    config.seed = 0

    config.data = data = ConfigDict(type_safe=False)
    data.path = None  # files, a folder or a prepared dataset of normal operation; None simulates
    data.test_path = None  # what to score after training on `path`
    data.labels = None  # a file that says which of its items are anomalies
    data.label_column = None
    data.options = {}  # for reading the files, such as {"timezone": "Europe/Madrid"}
    data.simulate = "series"
    data.seed = 0
    data.train_size = 40_000  # simulated steps
    data.test_size = 7000

    # Windows and scores
    config.anomaly_window_size = None  # rows in a window
    config.overlap = 8  # windows over each point
    config.causal = False  # score from the past alone
    config.scoring = "aspects"  # "aspects" or "residual"
    config.test_batch_size = 256  # the most windows scored at once

    # Autoencoder
    config.kernel_size = 2
    config.num_kernels = 16
    config.latent_size = 16
    config.leaky_relu_alpha = 0.3
    config.dtype = "float32"  # or "bfloat16"

    # Training
    config.split = 0.7  # the share of the rows that train
    config.epochs = 12
    config.steps_per_epoch = 50  # None is one pass over the data
    config.batch_size = 64
    config.learning_rate = 0.005
    config.learning_rate_decay = "cosine"  # "cosine" or "none"
    config.weight_decay = 0.0
    config.clip_norm = None  # the gradient's largest norm
    config.early_stopping_patience = 4  # epochs
    config.early_stopping_delta = 0.0  # the relative fall in held-out loss that counts as progress
    config.random_state = None  # TimeEval's name for the seed

    # Alarms
    config.false_alarm_rate = 0.01
    config.false_events_per_day = None
    config.threshold_margin = None
    config.set_aside = True
    config.fault_duration = None
    return config
