# One polytope, with offsets and scales learned on cost.
family:
  _target_: reserve_learning.sets.polytope.Polytopes
objective: profiled
