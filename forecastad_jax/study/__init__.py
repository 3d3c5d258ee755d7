"""The experiments of the ForecastAD paper on any plant's frames: a plan, a split, a sweep of runs, and tables."""
