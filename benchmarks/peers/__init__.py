"""Other solvers, each called in its own best way."""
