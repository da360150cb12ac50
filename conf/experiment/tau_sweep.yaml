# @package _global_
# The paper's sweep: shapes trained at 0.95, and only the radius calibrated again.
# For the paper's own figures, add data=paper system=paper.
defaults:
  - override /dispatch: decoupled

methods: [covariance, independent, static, contextual]
taus: [0.90, 0.92, 0.95, 0.97, 0.99]
