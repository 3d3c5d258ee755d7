"""Detectors for sensor cycles, and for windows of a series: flows, and classical baselines on the same inputs."""
