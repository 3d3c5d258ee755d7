"""The conditional VAE of the ForecastAD paper's Appendix B, which generates labelled look-alikes of a plant's days."""
