"""Spectral functions: the poles and weights of a probe on a trained state."""
