"""Objectives, and the Lightning modules that minimise them."""
