"""Sampling methods for probabilities that counting cannot afford."""
