"""Deb's bounded polynomial mutation, whose steps shrink towards a bound and never pass it."""

import torch
from torch import Tensor

from torchpps.ops import random
from torchpps.ops.variation import DISTRIBUTION_INDEX, Box, clip, mutate, power


def bounded_mutation(x: Tensor, u_site: Tensor, u_step: Tensor, box: Box) -> Tensor:
    """Clips `x` to its bounds, and moves each variable with probability 1/variables."""
    _, points, variables = x.shape
    x = clip(x, box.lower, box.upper)
    site, _ = random.sites(u_site, points * variables, 1 / variables)
    variable = site % variables
    lower, upper, span = (each[:, 0].gather(1, variable) for each in box)
    value, centred = x.flatten(1).gather(1, site), 2 * u_step - 1
    room = (torch.where(centred < 0, value - lower, upper - value) / span).nan_to_num().clamp(0, 1)
    size, exponent = centred.abs(), DISTRIBUTION_INDEX + 1
    step = centred.sign() * (1 - power(1 - size + size * power(1 - room, exponent), 1 / exponent))
    return clip(mutate(x, u_site, step, box.span), box.lower, box.upper)
