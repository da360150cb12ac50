_target_: reserve_learning.grid.megawatts.megawatts_system
generation: []
zones: null
