"""A spin-free fermion problem, and its NetKet operator."""
