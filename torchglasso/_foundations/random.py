"""Where randomness comes from."""

import numpy as np
import torch


def generator_from(seed: int | None) -> np.random.Generator:
    """With no seed, follow ``torch.manual_seed``."""
    if seed is None:
        seed = int(torch.randint(2**31, (), device="cpu"))
    return np.random.default_rng(seed)
