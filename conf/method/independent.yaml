# The paper's ablation: each series' own variance, and no correlation.
family:
  _target_: reserve_learning.sets.ellipsoid.NormalisedEllipsoids
  diagonal: true
uses_tune_rows: false  # as in the paper
