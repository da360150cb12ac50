"""The model file: safetensors, with the rest as JSON in its header. It holds no code."""
