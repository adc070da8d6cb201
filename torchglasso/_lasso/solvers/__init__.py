"""The matrix solvers: one paper's state and step to a file."""
