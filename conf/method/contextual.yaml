# The paper's Algorithm 2, with its encoder and settings. It does not give the number of steps.
family:
  _target_: reserve_learning.sets.ellipsoid.NormalisedEllipsoids
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [128, 64]
objective: shared
quantile_on: tune
bandwidth: 0.5
relative_bandwidth: false
static: {optimizer: sgd, steps: 200, learning_rate: 0.01, clip: 10.0, quantile_size: null, patience: null}
contextual: {learning_rate: 0.0003, clip: 1.0, weight_decay: 0.0, batch_size: 8, quantile_size: null, patience: 400}
