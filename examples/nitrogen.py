"""The ground state of N2, with NetKet's own building blocks."""

import netket as nk

import netket_irl as irl

molecule = irl.Molecule("N 0 0 0; N 0 0 1.112", basis="sto-3g")
model = irl.models.FermionicARNN.for_molecule(molecule, n_parameters=5622)
sampler = irl.sampler.ARDirectSampler(molecule.hilbert)
state = nk.vqs.MCState(sampler, model, n_samples=1024, seed=111)
driver = irl.driver.VMC_IRL(molecule.hamiltonian, variational_state=state)
driver.run(5, out="n2")

print(f"{driver.report['energy']:.12f} Ha, converged: {driver.converged}")
