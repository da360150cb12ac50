# @package _global_
# Every method that works on any data, at the same adequacy.
defaults:
  - override /calibration: online

calibrate_on: adequacy
methods:
  - covariance
  - row_space
  - load_share
  - percentile
  - moment_polytope
  - likelihood
  - quantile_regression
  - static
  - budget
  - polytope
  - contextual_exact
  - contextual_polytope
