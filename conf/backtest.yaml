defaults:
  - study
  - _self_
  - experiment: null

methods: [covariance, percentile, polytope, contextual_polytope]
backtest:
  start: 0.5  # the share of the rows before the first origin
  refit_days: 90
