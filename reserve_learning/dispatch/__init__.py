"""A system as a program: one builder, its components, and the presets that choose among them."""
