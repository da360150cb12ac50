kind: online
gain: null  # 0.03, or less for a method that forecasts quantiles
memory_days: 4.0
