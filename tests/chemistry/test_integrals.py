"""Integrals as arrays, and the two numberings of irreps."""

from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf
from pyscf.tools import fcidump

from netket_irl import Molecule
from netket_irl.errors import InputError, IRLError, IRLWarning
from netket_irl.workflows.compare import fci_energy

pytestmark = pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")
LABELS = [2, 3, 2]


@cache
def formaldehyde():
    """Its pi, n and pi* orbitals, none of which is totally symmetric."""
    atoms = "C 0 0 -0.53; O 0 0 0.68; H 0 0.94 -1.12; H 0 -0.94 -1.12"
    cas = mcscf.CASCI(gto.M(atom=atoms, symmetry=True, verbose=0).RHF().run(), 3, 4)
    cas.kernel(cas.sort_mo_by_irrep({"B1": 2, "B2": 1}))
    assert list(cas.fcisolver.orbsym) == LABELS
    return cas.get_h1eff()[0], ao2mo.restore(1, cas.get_h2eff(), 3)


def level(irrep):
    found = fci.direct_spin1_symm.FCI().kernel(
        *formaldehyde(), 3, 4, orbsym=np.array(LABELS), wfnsym=irrep
    )
    return pytest.approx(found[0])


@pytest.mark.parametrize("packing", [1, 4, 8])
def test_arrays_are_taken_in_every_packing(packing):
    h, g = formaldehyde()
    packed = ao2mo.restore(packing, g, 3)
    found = Molecule.from_integrals(
        h + 0j, packed, 4, 2, orbital_irreps=LABELS, irrep=1
    )
    np.testing.assert_allclose(found.two_body, g, atol=1e-14)
    assert fci_energy(found) - 2 == level(1)


def test_electrons_are_a_sum_or_a_pair():
    for given, expected in (3, (2, 1)), ([1, 3], (1, 3)), (np.array([2, 2]), (2, 2)):
        assert Molecule.from_integrals(*formaldehyde(), given).n_electrons == expected


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h, g: {"one_body": [h, h]}, "square"),
        (lambda h, g: {"one_body": np.triu(h)}, "not symmetric"),
        (lambda h, g: {"one_body": 1j * h}, "complex"),
        (lambda h, g: {"one_body": np.eye(101)}, "limit"),
        (lambda h, g: {"two_body": g[0]}, "shapes"),
        (lambda h, g: {"two_body": g.transpose(0, 2, 1, 3)}, "chemists"),
        (lambda h, g: {"two_body": g * np.nan}, "finite"),
        (lambda h, g: {"two_body": None}, "finite"),
        (lambda h, g: {"constant": [1, 2]}, "one number"),
        (lambda h, g: {"n_electrons": 7}, "do not fit"),
        (lambda h, g: {"n_electrons": 2.5}, "integer"),
        (lambda h, g: {"n_electrons": (2, 2), "spin": 2}, "contradicts"),
        (lambda h, g: {"orbital_irreps": [1, 1, 2]}, "obey"),
        (lambda h, g: {"orbital_irreps": ["B1", "B2", "B1"]}, "integers"),
        (lambda h, g: {"basis": "sto-3g"}, "does not apply"),
    ],
)
def test_bad_arrays_are_refused(change, cause):
    h, g = formaldehyde()
    arguments = {"one_body": h, "two_body": g, "n_electrons": 4} | change(h, g)
    with pytest.raises(IRLError, match=cause):
        Molecule.from_integrals(**arguments)


def test_an_orbsym_that_fits_both_numberings_is_refused_where_it_matters(tmp_path):
    path = str(tmp_path / "dump")
    fcidump.from_integrals(path, *formaldehyde(), 3, 4, orbsym=LABELS)
    with pytest.warns(IRLWarning, match="ORBSYM.*reported in Molpro's"):
        Molecule.from_file(path)
    with pytest.raises(InputError, match="molpro:1 or pyscf:1"):
        Molecule.from_file(path, irrep=1)
    assert fci_energy(Molecule.from_file(path, irrep="Molpro:1")) == level(0)
    assert fci_energy(Molecule.from_file(path, irrep="pyscf:1")) == level(1)
    with pytest.raises(InputError, match="not in the numbering"):
        Molecule.from_integrals(
            *formaldehyde(), 4, orbital_irreps=[0, 1, 0], irrep="molpro:1"
        )
    # Each of these exists in one numbering only.
    assert fci_energy(Molecule.from_file(path, irrep=4)) == level(1)
    assert fci_energy(Molecule.from_file(path, irrep=0)) == level(0)
    with pytest.raises(InputError, match="no irrep"):
        Molecule.from_file(path, irrep=9)
