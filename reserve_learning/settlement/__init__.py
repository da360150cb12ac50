"""From margins to awards, and from awards and what happened to losses."""
