"""Fit, calibrate, evaluate and backtest; the saved model."""
