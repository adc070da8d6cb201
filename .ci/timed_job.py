"""Print the least time of a job for each of the C++ libraries, in seconds."""

import timeit

import torch

import torchglasso as tg

torch.set_num_threads(1)
X = tg.datasets.sample(tg.datasets.chain(500), 200, seed=0)
S, small = tg.correlation(X), tg.correlation(X.view(200, 20, 25).transpose(0, 1)).repeat(10, 1, 1)
wide = torch.randn(100, 6000, generator=torch.Generator().manual_seed(0))
for job in (
    lambda: tg.solve(S, 0.1),
    lambda: tg.solve(small, 0.05),
    lambda: tg.graphs.symmetric_lasso(S, 0.2),
    lambda: tg.models.joint(tg.correlation(X[:, :120].view(4, 50, 120)), 0.15, 0.1),
    lambda: tg.sting(wide + wide.roll(1, 1), 0.4),
):
    print(min(timeit.repeat(job, number=1, repeat=8)))
