# Rival: CAISO's mosaic quantile regression.
family:
  _target_: reserve_learning.sets.polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.mosaic.Mosaic
recent_errors: true
