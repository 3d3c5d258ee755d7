"""The baselines of the ForecastAD paper: detectors that judge each frame without regard to those before it."""
