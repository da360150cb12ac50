"""Forecast histories: readers, features, splits and the synthetic generator."""
