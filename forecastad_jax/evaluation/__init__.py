"""From scores to alarms, and from alarms to metrics."""
