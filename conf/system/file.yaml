_target_: reserve_learning.grid.read.read_system
path: ???
zones: null
exposure: null
generation: []
segments: null  # as many as the costs need
energy_cost: null
reserve_cost: null
down_reserve_cost: null
decimal: null
encoding: null
ties: null  # a file of from, to, forward_mw, backward_mw
