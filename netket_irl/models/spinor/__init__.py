"""A backflow of one determinant over both spins, with its compiled twin."""
