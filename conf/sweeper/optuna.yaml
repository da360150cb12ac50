# @package _global_
# Search for the settings with the lowest cost at equal adequacy on held-out rows.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    sampler:
      seed: 0  # the same command then tries the same settings, and resumes their checkpoints
