# A polytope for each interval, learned on cost. The recommended method.
family:
  _target_: reserve_learning.sets.polytope.Polytopes
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [64, 64]
  dropout: 0.3
recent_errors: true
objective: profiled
