# What every verb shares. The command line writes its own outputs and does its own logging.
defaults:
  - launcher: null
  - sweeper: null
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none
  - _self_

out: ???  # the command line gives a new folder under runs/

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
