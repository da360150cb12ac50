# Rival under ties, as in the Nordic sizing: the cheapest fixed MW by zone that meet the level.
family:
  _target_: reserve_learning.sets.polytope.Polytopes
objective: profiled
bandwidth: 0.2
static: {learning_rate: 0.03, quantile_size: 8192, batch_size: 1}
