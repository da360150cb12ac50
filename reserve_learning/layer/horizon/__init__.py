"""A block of intervals as one program: how it is joined, and how its integers are found."""
