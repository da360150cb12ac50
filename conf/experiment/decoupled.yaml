# @package _global_
# The paper's appendix table: the dispatch without transfer limits.
defaults:
  - override /dispatch: decoupled

methods: [covariance, independent, static, contextual, oracle]
