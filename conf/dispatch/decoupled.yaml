_target_: reserve_learning.programs.zonal.zonal_program
transfers: false
hourly: false
shortage_cost: null
