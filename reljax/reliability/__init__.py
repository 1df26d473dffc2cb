"""Methods that answer "how likely is failure?", one to a file."""
