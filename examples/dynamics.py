"""PySCF's molecular dynamics of a stretched N2, with the network as CASSCF's solver."""

import io

import numpy as np
from pyscf import gto, mcscf, md

import netket_irl as irl


def total_energies(has_network: bool, steps: int = 50) -> np.ndarray:
    """Kinetic plus potential energy, as the bond swings from 1.5 angstrom and back."""
    mol = gto.M(atom="N 0 0 0; N 0 0 1.5", basis="sto-3g", verbose=0)
    mc = mcscf.CASSCF(mol.RHF().run(), 6, 6).fix_spin_(ss=0)
    if has_network:
        mc.fcisolver = irl.PySCFSolver(mol, total_spin=0)
    frames = []
    # A step of 20 atomic units is about half a femtosecond.
    md.NVE(
        mc, dt=20, steps=steps, frames=frames, incore_anyway=True, stdout=io.StringIO()
    ).run()
    return np.array([frame.etot for frame in frames])


if __name__ == "__main__":
    for name, has_network in ("PySCF's solver", False), ("The network", True):
        change = (energies := total_energies(has_network)) - energies[0]
        print(f"{name}: drift {change[-1]:+.3e} Ha, at most {abs(change).max():.3e} Ha")
