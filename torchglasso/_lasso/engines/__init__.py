"""The engines that run compiled code: C++ on the CPU, and Triton on a GPU."""
