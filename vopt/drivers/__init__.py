"""Loops that apply any optax transform to an objective, and their results."""
