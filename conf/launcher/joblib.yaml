# @package _global_
# The jobs of a sweep side by side, on this machine.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1  # one for each core
    batch_size: 1
