# Rival: boosted quantile trees, on the inputs of contextual_polytope.
family:
  _target_: reserve_learning.sets.quantile_polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.boosted.BoostedQuantile
recent_errors: true
