"""From timed tables to named series in MW."""
