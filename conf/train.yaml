defaults:
  - study
  - _self_
  - experiment: null
