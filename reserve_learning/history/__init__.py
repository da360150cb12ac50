"""Forecasts beside their actuals: features, splits, glitches and the built-in data."""
