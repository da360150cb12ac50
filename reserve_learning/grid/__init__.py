"""Power systems: units, zones, networks, and how errors land on them."""
