_target_: reserve_learning.programs.deliverable.deliverable_program
down_reserve: true
transfers: true
outages: false
emergency_factor: null
hourly: false
shortage_cost: null
