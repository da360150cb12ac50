_target_: reserve_learning.grid.ieee118.ieee118_system
seed: 42  # of the offers
paper_limits: true  # set transfer limits by the paper's rule
ties: null  # a file of from, to, forward_mw, backward_mw
