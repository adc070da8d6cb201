"""The solve as a differentiable torch operation."""
