# @package _global_
# The jobs of a sweep through submitit, all at once on this machine: a rehearsal for slurm.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 1440
