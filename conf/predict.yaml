defaults:
  - base
  - data: files
  - _self_

model: ???
plugins: []  # modules that hold the model's own family or encoder
state: null  # a file that keeps the rows of earlier runs
withdraw: null  # a local day, or START/END, whose actuals leave the state
ties: null  # their latest capacities, as in system.ties
explain: false  # add the rule that set each value
picture: null  # an HTML file
demand_curve: null  # a CSV file
value_of_lost_load: null  # $/MWh, for the demand curve
levels: null  # of the demand curve; by default from 0.5 to 0.999
block_hours: null
floor:
  up_mw: null
  down_mw: null
