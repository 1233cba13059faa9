"""Other solvers, each called in its own best way. Each function returns a function of a batch."""
