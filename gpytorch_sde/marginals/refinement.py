"""A few passes of the smoother from a proposed path: a posterior that is cheap enough for every step of training."""

from __future__ import annotations

import torch
from torch import Tensor

from .gauss_markov import Estimate, GaussMarkov
from .inference import require_room, settle
from .knots import Knots, Order
from .prediction_pass import anchored
from .sites import score
from .system import System
from .updates import advance

# With one node more than the mean's degree, no mean can meet the drift at the nodes alone and miss it between them.
ORDER = Order(degree=3, nodes=4, resolution=1.5)

_NARROW = 0.03  # the width of a proposal, in spreads of the states


def along_lines(system: System, knots: Knots, mean: Tensor) -> Estimate:
    """Narrow Gaussians along straight lines between the given states at the knots (``S x K``)."""
    covariance = torch.diag(_NARROW * system.drift.region()[1]).square()[..., None]
    return Estimate(
        knots,
        knots.interpolate(mean, knots.lobatto),
        torch.zeros_like(knots.ends(mean)[0]),
        covariance.expand(-1, -1, len(knots)),
        covariance.expand(-1, -1, knots.weights.numel()),
    )


@torch.no_grad()
def corrected(system: System, proposal: Estimate) -> GaussMarkov:
    """The posterior after two Gauss-Newton passes from a proposed path.

    Where every state is observed, the marginals are narrow, and both passes linearise the drift's mean alone. A hidden
    state is also held by the GP's variance, which grows away from the data. Without that its diffusion would grow for
    ever, so the second pass is then a full step on the bound. So it is under a diffusion that varies.
    """
    require_room(system, len(proposal.knots), ORDER)
    observed_channels = int((~proposal.knots.rows.values.isnan()).any(0).sum())
    if observed_channels >= system.size and system.variation is None:
        return settle(system, proposal, 2)
    path = anchored(system, settle(system, proposal))
    costs, sites = score(system, path)
    return advance(system, path, torch.ones_like(costs.total), (system, sites), passes=1)
