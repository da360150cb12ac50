# Baseline: empirical percentiles by direction and hour of day.
family:
  _target_: reserve_learning.sets.fixed.HourlyPercentiles
