# Baseline: the sample covariance within the row space of the exposure matrix.
family:
  _target_: reserve_learning.sets.fixed.RowSpaceCovariance
