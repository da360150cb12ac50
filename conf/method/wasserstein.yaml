# Rival: the distributionally robust margin over a Wasserstein ball.
family:
  _target_: reserve_learning.sets.polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.rolling.Wasserstein
recent_errors: true
