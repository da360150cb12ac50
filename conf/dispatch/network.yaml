_target_: reserve_learning.programs.network.network_program
outages: false
emergency_factor: null
hourly: false
shortage_cost: null
