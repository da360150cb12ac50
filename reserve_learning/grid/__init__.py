"""Power systems and their readers: the only package that knows pandapower."""
