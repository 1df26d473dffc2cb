"""Cheap stand-ins for expensive models, and the designs of experiments that feed them."""
