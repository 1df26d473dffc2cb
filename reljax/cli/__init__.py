"""Verbs and flags. No numerics, and no JAX until a verb runs."""
