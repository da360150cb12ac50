"""The parts of a dispatch. Each is a function that adds variables, rows or costs to a builder."""
