"""Whole jobs: a ground state, excited states, a scan, plots, the PySCF solver."""
