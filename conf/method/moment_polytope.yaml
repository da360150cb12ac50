# A polytope from each direction's mean and deviation, with no learning.
family:
  _target_: reserve_learning.sets.polytope.Polytopes
