"""From tables, MATPOWER cases and pandapower nets to a system. Alone knows pandapower."""
