"""A power system as a robust program, which turns margins into a cost."""
