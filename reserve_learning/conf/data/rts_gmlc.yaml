_target_: reserve_learning.data.rts_gmlc.rts_gmlc_history
start: null
end: null
