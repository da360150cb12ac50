kind: online
gain: 0.03
memory_days: 14.0
