"""Optimisers, as optax transforms."""
