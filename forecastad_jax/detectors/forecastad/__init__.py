"""ForecastAD: a frame is anomalous when it is far from its forecast."""
