# @package _global_
# The paper's main table: the dispatch with transfer limits.
# For the paper's own figures, add data=paper system=paper.
defaults:
  - override /dispatch: coupled

methods: [covariance, independent, static, contextual, oracle]
