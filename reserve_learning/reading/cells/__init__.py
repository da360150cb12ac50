"""What one cell says: a number, a timestamp, a time zone or a unit."""
