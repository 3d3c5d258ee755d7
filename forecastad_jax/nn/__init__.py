"""Neural network parts, as Flax Linen modules and pure functions."""
