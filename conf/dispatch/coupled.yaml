_target_: reserve_learning.programs.zonal.zonal_program
transfers: true
hourly: false
shortage_cost: null
