"""Checks and listings of any NetKet operator and its space."""
