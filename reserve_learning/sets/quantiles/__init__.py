"""Forecasters of the median and an upper quantile of the error in each direction."""
