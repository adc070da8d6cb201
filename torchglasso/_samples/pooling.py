"""The moments of samples that are spread over a team."""

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.linalg import symmetric_part
from .._foundations.team import Team


def extremes(team: Team, samples: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Return each variable's least and greatest ``(..., 1, p)`` value among the counted samples."""
    signed = torch.stack([(x.detach()).where(counted, -torch.inf) for x in (-samples, samples)])
    # A shard may be empty, and an empty maximum is an error.
    signed = torch.nn.functional.pad(signed, (0, 0, 0, 1), value=-torch.inf)
    negated, greatest = team.max(signed.amax(-2, keepdim=True))
    return -negated, greatest


def pooled_centre(team: Team, samples: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ``(..., 1, p)`` mean, and this rank's samples less that.

    The ``(..., n, 1)`` shares sum to 1 over the team. A second pass takes out the rounding of the
    first, so that a large offset costs no accuracy, and a constant becomes exactly zero.
    """
    rough = team.sum((shares * samples).detach().sum(-2, keepdim=True))
    rough = rough.clamp(*extremes(team, samples, shares > 0))
    samples = samples - rough
    correction = team.sum((shares * samples).sum(-2, keepdim=True))
    return rough + correction, samples - correction


def pooled_second_moment(team: Team, samples: Tensor, shares: Tensor) -> Tensor:
    with full_precision(samples):
        return symmetric_part(team.sum((shares * samples).mT @ samples))
