defaults:
  - base
  - data: files
  - calibration: null  # as the model was last calibrated
  - _self_

model: ???
plugins: []  # modules that hold the model's own family or encoder
tau: null
tau_up: null
tau_down: null
calibrate_on: null
ties: null  # their latest capacities, as in system.ties
