"""Distributions, correlation and limit states, joined into one function g(u, θ)."""
