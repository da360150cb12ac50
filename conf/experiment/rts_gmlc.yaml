# @package _global_
# The public benchmark: RTS-GMLC on its lines, with each hour's load and renewables, judged by the
# load that is served in the last 30% of the year.
defaults:
  - override /data: rts_gmlc
  - override /system: rts_gmlc
  - override /dispatch: deliverable
  - override /calibration: online

dispatch:
  hourly: true
  down_reserve: false
tau: 0.99
calibrate_on: service
split: [0.45, 0.15, 0.1, 0.3]
methods: [contextual_polytope]
