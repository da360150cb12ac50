# @package _global_
# In the manner of Elia, Belgium's operator: 99% in each direction apart, in blocks of four hours,
# set at 07:00 on the day before, and never below the dimensioning incident. It is not Elia's whole
# rule: docs/results.md names what is missing. Add data.forecast and data.actual.
defaults:
  - override /data: files
  - override /system: megawatts
  - override /calibration: online

data:
  timezone: Europe/Brussels
system:
  generation: [wind*, solar*]
tau_up: 0.99
tau_down: 0.99
block_hours: 4
gate: "07:00"
trips:  # Made up: these are not Elia's units or its figures. Give your own with trips=FILE.
  - {name: made-up reactor A, mw: 1000, probability: 0.002}
  - {name: made-up reactor B, mw: 1000, probability: 0.002}
  - {name: made-up gas unit, mw: 450, probability: 0.004}
  - {name: made-up export cable, mw: -700, probability: 0.002}
floor:  # The dimensioning incident: the largest of the trips each way.
  up_mw: largest_trip
  down_mw: largest_trip
methods: [rolling_percentile, contextual_polytope]
