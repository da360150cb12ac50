"""The replay: fix a program's awards, reveal the actuals, and dispatch again."""
