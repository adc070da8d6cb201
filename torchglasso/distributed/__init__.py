"""Many processes, on ``torch.distributed``: start them with ``torchrun``.

Every rank calls the same function, and every rank gets the whole answer. An error on one rank is
raised on all. With no process group, each function does the whole job itself.

A gradient is that of the sum of all the ranks' losses, which is what ``DistributedDataParallel``
expects: it divides by their number. Every rank must run the backward pass.
"""

from ._api import correlation, empirical_covariance, process_group, solve, sting

__all__ = ["correlation", "empirical_covariance", "process_group", "solve", "sting"]
