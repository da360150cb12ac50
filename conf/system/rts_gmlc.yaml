_target_: reserve_learning.grid.rts_gmlc.rts_gmlc_system
