"""Sets turn errors into scores and directions into margins."""
