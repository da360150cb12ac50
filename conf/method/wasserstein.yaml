# Rival: the distributionally robust margin over a Wasserstein ball.
family:
  _target_: reserve_learning.sets.quantile_polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.wasserstein.Wasserstein
recent_errors: true
