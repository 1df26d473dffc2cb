"""Random numbers, sequences, root finding and the one sampling loop. Knows nothing of problems."""
