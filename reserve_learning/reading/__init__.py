"""A file into a DataFrame, in the order of the work: files, tables, cells, times, series."""
