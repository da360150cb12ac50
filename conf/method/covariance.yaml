# The paper's baseline: the Cholesky factor of the sample covariance.
family:
  _target_: reserve_learning.sets.ellipsoid.NormalisedEllipsoids
uses_tune_rows: false  # as in the paper
