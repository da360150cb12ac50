kind: block
block_hours: 24.0
