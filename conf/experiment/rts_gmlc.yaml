# @package _global_
# The public benchmark: RTS-GMLC on its network, with each hour's load and renewables.
defaults:
  - override /data: rts_gmlc
  - override /system: rts_gmlc
  - override /dispatch: network
  - override /calibration: online

dispatch:
  hourly: true
methods: [covariance, static, contextual, contextual_exact, budget, polytope, contextual_polytope]
