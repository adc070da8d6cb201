"""The ways to run a solver and its adjoint, behind the one interface in ``base``."""
