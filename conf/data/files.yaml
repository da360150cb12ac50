_target_: reserve_learning.history.read.read_history
forecast: null
actual: null
imbalance: null  # errors alone, in place of forecast and actual
features: null
timezone: null
columns: null
forecast_columns: null
actual_columns: null
feature_columns: null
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
step: null  # average to a coarser step, such as 1h
start: null
end: null
