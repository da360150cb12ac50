# What compare, train and backtest share.
defaults:
  - base
  - data: synthetic
  - system: ieee118
  - dispatch: coupled
  - calibration: split
  - method_defaults
  - method: contextual_polytope
  - _self_

tau: 0.95
tau_up: null  # a level for each direction apart, in place of tau
tau_down: null
max_uncovered_mw: null
taus: []  # further levels to evaluate, with each shape fixed
seed: 0
calibrate_on: coverage  # or adequacy, or service
replay: false  # true reports service under any calibration
value_of_lost_load: 10000.0  # $/MWh, in the replay
split: [0.6, 0.2, 0.1, 0.1]  # train, tune, calibration, test
test_days: null  # judge only so many days of the test period, evenly spread
gate: null  # 10:00 on the day before, or a lead such as 6h
delay_hours: null  # 48, or 0 with a gate
trips: null  # a table: name, mw, probability, zone
block_hours: null
own_share: null  # of what a zone would need alone, which it must hold whatever its ties
shortage_weight: 1.0
keep_glitches: false
floor:
  up_mw: null  # MW, MW by zone, largest_unit or largest_trip
  down_mw: null
incumbent: null  # the schedule in use: time, zone, up_mw, down_mw
incumbent_options:  # as those of data=files
  timezone: null  # by default data.timezone
  rows: null
  time: null
  label: null
  date_order: null
  decimal: null
  missing: null
  unit: null
  duplicates: null
  sheet: null
  encoding: null
report: true
held_out_cost: false  # add that column to the results; a sweeper that searches sets it

trainer:  # any argument of Lightning's Trainer
  devices: 1
  enable_progress_bar: true
  callbacks: {}
  logger: {}
