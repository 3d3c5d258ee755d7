"""The one training loop, and batched evaluation."""
