"""Tables, from text, spreadsheets, Parquet and data frames."""

from forecastad_jax.data.tables.files import read_table
from forecastad_jax.data.tables.table import Table

__all__ = ["Table", "read_table"]
