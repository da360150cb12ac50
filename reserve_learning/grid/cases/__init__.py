"""From a power flow case of any format to a system: its offers, zones and exposure."""
