"""The errors that a user is expected to read and act on."""


class InputError(ValueError):
    """Data, a setting or a saved model cannot be used. The message names the cause and the remedy."""


class TrainingError(RuntimeError):
    """Training could not go on, for example because the loss stopped being finite."""
