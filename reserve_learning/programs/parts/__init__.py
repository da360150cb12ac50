"""What the programs are built from: the units, the load, the grid and their rows."""
