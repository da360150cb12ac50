# Rival: boosted quantile trees, on the inputs of contextual_polytope.
family:
  _target_: reserve_learning.sets.polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.learned.BoostedQuantile
recent_errors: true
