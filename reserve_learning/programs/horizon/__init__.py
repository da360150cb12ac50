"""A block of intervals: ramps, storage and commitment, and how time is cut into blocks."""
