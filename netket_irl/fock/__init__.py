"""Determinants, sectors, prefix trees and Slater-Condon kernels, in NumPy and Numba."""
