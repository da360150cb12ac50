# @package _global_
# Sharing over system.ties, against its rivals. A method that trains nothing shares pro rata.
defaults:
  - override /calibration: online

methods: [zones_alone, rolling_percentile, boosted_quantile, chance_constrained, contextual_polytope]
