# @package _global_
# The jobs of a sweep as a Slurm array. All nodes must see the environment, the data and out.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: reserve-learning
    partition: null
    account: null
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 120
    max_num_timeout: 3  # a job that is requeued resumes from its checkpoint
