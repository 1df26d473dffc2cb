"""Reliability in few model runs: a surrogate, a population, a learning rule and a stopping rule."""
