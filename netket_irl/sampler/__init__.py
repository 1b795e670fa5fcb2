"""Samplers that keep the numbers of fermions."""

from netket_irl.sampler.direct import ARDirectSampler
from netket_irl.sampler.excitation import MetropolisExcitation
from netket_irl.sampler.swap import MetropolisSwap

__all__ = ["ARDirectSampler", "MetropolisExcitation", "MetropolisSwap"]
