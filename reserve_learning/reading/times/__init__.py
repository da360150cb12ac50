"""From a table's time columns to the UTC start of each row's interval."""
