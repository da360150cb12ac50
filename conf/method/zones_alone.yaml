# Rival under ties: our method, with each zone holding its own reserve.
family:
  _target_: reserve_learning.sets.polytope.QuantilePolytopes
quantiles:
  _target_: reserve_learning.sets.quantiles.learned.Ensemble
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [64, 64]
  dropout: 0.3
recent_errors: true
objective: profiled
# The forecast is a good start, so both stages are short.
static: {learning_rate: 0.03, patience: 50, confidence: 0.5}
# An encoder wins by chance far more easily than a shift and a scale do.
contextual: {patience: 50, confidence: 0.975}
ties: false
