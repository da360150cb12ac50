_target_: reserve_learning.dispatch.zonal.zonal_program
transfers: true
hourly: false
shortage_cost: null
