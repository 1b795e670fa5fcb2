"""Exact sampling in a constrained space."""

from netket_irl.sampler.direct import ARDirectSampler

__all__ = ["ARDirectSampler"]
