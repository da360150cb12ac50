# The budgeted set of Bertsimas and Sim, with scales learned on cost.
family:
  _target_: reserve_learning.sets.budget.Budgets
  budget: null  # the root of the number of series
objective: profiled
