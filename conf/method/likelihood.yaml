# Baseline: the family and encoder of contextual_exact, trained by Gaussian likelihood.
family:
  _target_: reserve_learning.sets.ellipsoid.FreeEllipsoids
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [64, 64]
  dropout: 0.3
recent_errors: true
objective: likelihood
static: {steps: 0}
contextual: {learning_rate: 0.001, batch_size: 512}
