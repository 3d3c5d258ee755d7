"""Simulated processes with known faults."""
