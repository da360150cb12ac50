# @package _global_
# The paper's main table: the dispatch with transfer limits.
defaults:
  - override /dispatch: coupled

methods: [covariance, independent, static, contextual, oracle]
