"""Where randomness comes from."""

import numpy as np
import torch


def seed_from(seed: int | None) -> int:
    """With no seed, follow ``torch.manual_seed``."""
    return int(torch.randint(2**31, (), device="cpu")) if seed is None else seed


def generator_from(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(seed_from(seed))
