"""A file into a DataFrame, in the order of the work.

``paths`` gives bytes, and ``formats`` and ``text`` make of them a ``table`` of cells under its
``headers``. ``time_columns``, ``wall_clock`` and ``interval_starts`` give each row its time.
``layout`` and ``timed_table`` find the series, which ``read_series`` reads into MW.
"""
