_target_: reserve_learning.dispatch.presets.zonal_program
transfers: false
hourly: false
shortage_cost: null
horizon: null  # intervals in a block: 24 for a day of hours
commitment: null  # relaxed or integer
mip_gap: null
time_limit: 60.0  # seconds for each integer block
components: []  # rows and variables of your own, each with a _target_
