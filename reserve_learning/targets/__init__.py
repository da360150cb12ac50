"""Targets: what a radius is calibrated to reach, as a risk that any calibrator takes."""
