_target_: reserve_learning.history.rts_gmlc.rts_gmlc_history
start: null
end: null
