# Baseline: a network with outputs for each direction, trained by pinball loss. Its level is
# chosen on held-out rows.
family:
  _target_: reserve_learning.sets.polytope.Polytopes
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [64, 64]
  dropout: 0.3
recent_errors: true
objective: pinball
static: {batch_size: 2048}
contextual: {learning_rate: 0.001, batch_size: 1024}
