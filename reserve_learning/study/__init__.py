"""Models on trial: evaluations, comparisons and backtests."""
