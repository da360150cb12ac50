_target_: reserve_learning.grid.rts_gmlc.rts_gmlc_system
ties: null  # a file of from, to, forward_mw, backward_mw
