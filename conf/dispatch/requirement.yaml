_target_: reserve_learning.programs.requirement.requirement_program
by: zone  # or system
down_reserve: true
transfers: true
outages: false
emergency_factor: null
hourly: false
shortage_cost: null
