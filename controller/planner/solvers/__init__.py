"""The solvers, and the linear programs that they share."""
