# An ellipsoid for each interval, with a centre and a free scale, learned with the exact gradient.
family:
  _target_: reserve_learning.sets.ellipsoid.FreeEllipsoids
encoder:
  _target_: reserve_learning.sets.encoders.MLP
  hidden: [64, 64]
  dropout: 0.3
recent_errors: true
objective: profiled
