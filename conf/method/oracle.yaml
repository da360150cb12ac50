# The synthetic generator's true factor.
family:
  _target_: reserve_learning.sets.fixed.TrueFactor
