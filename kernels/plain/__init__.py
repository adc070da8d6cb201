"""Kernels in plain torch. They run on any device, and are the references for the others."""
