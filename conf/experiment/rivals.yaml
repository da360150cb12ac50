# @package _global_
# A first run on real data: our method against the rules in use and the strongest statistical
# rivals, all calibrated online to the same adequacy. Savings are against the rolling rule.
defaults:
  - override /calibration: online

calibrate_on: adequacy
methods: [rolling_percentile, mosaic, wasserstein, boosted_quantile, contextual_polytope]
