"""What is read from a state: densities, correlations, entanglement and degeneracy."""
