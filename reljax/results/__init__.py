"""Frozen results, and their text and JSON."""
