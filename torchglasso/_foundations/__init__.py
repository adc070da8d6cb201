"""What knows nothing of the graphical lasso: arrays, errors, memory, algebra and the host."""
