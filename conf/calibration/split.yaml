kind: split
