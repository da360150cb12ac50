"""Read files into a history or a schedule: pair the sides, and notice a shift between them."""
