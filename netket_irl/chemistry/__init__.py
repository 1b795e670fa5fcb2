"""Molecules, their files and their Hamiltonians."""
