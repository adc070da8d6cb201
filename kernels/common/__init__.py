"""What all the kernels share, and the choice among them."""
