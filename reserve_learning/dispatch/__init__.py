"""Programs that turn margins into a cost, and the layer that differentiates them."""
