"""Design optimisation: formulations of a reliability target, one solver, and the check."""
