defaults:
  - base
  - data: files
  - _self_

model: ???
plugins: []  # modules that hold the model's own family or encoder
block_hours: null
floor:
  up_mw: null
  down_mw: null
