kind: online
gain: null  # 0.007 for a method that forecasts quantiles, and 0.03 for any other
memory_days: 4.0
