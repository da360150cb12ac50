# @package _global_
# The paper's appendix table: the dispatch without transfer limits.
# For the paper's own figures, add data=paper system=paper.
defaults:
  - override /dispatch: decoupled

methods: [covariance, independent, static, contextual, oracle]
