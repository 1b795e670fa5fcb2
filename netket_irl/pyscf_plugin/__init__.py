"""Our solver in the place of PySCF's FCI solver."""
