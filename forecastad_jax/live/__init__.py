"""Scoring data as it arrives: sources, the monitor that turns items into records, and the journal that keeps them."""
