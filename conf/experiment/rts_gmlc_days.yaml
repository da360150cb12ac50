# @package _global_
# RTS-GMLC by whole days, with its units' commitment and ramps and its battery. It is trained on the
# relaxation, and judged with integers on 28 days of the last 30% of the year.
defaults:
  - rts_gmlc
  - _self_

dispatch:
  horizon: 24
  commitment: integer
  time_limit: 20.0
test_days: 28
