"""A robust linear program as a differentiable layer. It knows nothing of power systems."""
