_target_: reserve_learning.grid.megawatts.megawatts_system
generation: []
zones: null
ties: null  # a file of from, to, forward_mw, backward_mw
prices: null  # of a MW, by zone
