defaults:
  - study
  - _self_
  - experiment: null

methods: [covariance, independent, static, contextual, oracle, contextual_polytope]
