# The paper's ablation: each series' own variance, and no correlation.
family:
  _target_: reserve_learning.sets.ellipsoid.NormalisedEllipsoids
  diagonal: true
