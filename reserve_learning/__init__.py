"""Learn the cheapest operating reserve requirements that meet a stated reliability."""
