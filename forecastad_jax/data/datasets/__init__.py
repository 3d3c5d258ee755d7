"""Prepared datasets: written by tensorflow-datasets builders as ArrayRecord, and read through Grain."""
