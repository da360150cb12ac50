_target_: reserve_learning.dispatch.zonal.zonal_program
transfers: false
hourly: false
shortage_cost: null
