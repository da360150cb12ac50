"""Calibrators turn scores into a radius."""
