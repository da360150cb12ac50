# The paper's Algorithm 1, with its settings.
family:
  _target_: reserve_learning.sets.ellipsoid.NormalisedEllipsoids
objective: profiled
quantile_on: tune
bandwidth: 0.5
relative_bandwidth: false
static: {optimizer: sgd, steps: 200, learning_rate: 0.01, clip: 10.0, quantile_size: null, patience: null}
