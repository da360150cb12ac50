# Baseline: a fixed share of the forecast load.
family:
  _target_: reserve_learning.sets.fixed.LoadShare
