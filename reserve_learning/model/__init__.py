"""One model: how it is fitted and calibrated, its schedule, and its file."""
