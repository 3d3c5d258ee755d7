"""The scalogram autoencoder, for long signals."""
