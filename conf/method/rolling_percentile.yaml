# Rival: percentiles of the last 30 or 90 days' errors at the same time of day.
family:
  _target_: reserve_learning.sets.polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.rolling.RollingPercentile
  window_days: null  # the better of 30 and 90 on the rows of the fit
recent_errors: true
