# @package _global_
# The jobs of a sweep on a Ray of their own, on loopback.
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: local
        _node_ip_address: 127.0.0.1
        include_dashboard: false
        num_cpus: null  # all
        object_store_memory: 80000000  # bytes; jobs pass on only their configs
        logging_level: warning
      remote:
        num_cpus: 1
