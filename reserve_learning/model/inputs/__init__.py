"""From a history to the tensors that a model reads."""
