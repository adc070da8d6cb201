"""Share three jobs among processes: ``torchrun --nproc-per-node=2 examples/many_processes.py``."""

import os

import torch

import torchglasso as tg
from torchglasso import distributed


def main(device: torch.device) -> None:
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))

    # Each rank holds samples of its own. All get the correlation of the whole.
    shard = tg.datasets.sample(tg.datasets.chain(100), 200 + 100 * rank, seed=rank)
    S = distributed.correlation(shard, device=device)

    # One problem for each penalty. The dense ones cost more, and are spread out.
    alphas = torch.linspace(0.05, 0.8, 16, device=device)
    grid = distributed.solve(S, alphas[:, None, None])

    # Every rank sees the same wide matrix, here 100 groups of 50 variables.
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(100, 100, generator=generator).repeat_interleave(50, dim=1)
    wide = distributed.sting(
        factors + torch.randn(100, 5000, generator=generator), 0.55, device=device
    )

    if rank == 0:
        print(f"{size} process(es) on {device.type}", grid, wide, sep="\n")


if __name__ == "__main__":
    with distributed.process_group() as device:
        main(device)
