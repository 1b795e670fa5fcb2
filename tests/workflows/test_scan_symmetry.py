"""A scan keeps one group and one set of axes, against PySCF's FCI in fixed axes."""

import numpy as np
import pytest
from pyscf import fci, gto
from scipy.spatial.transform import Rotation

import netket_irl as irl
from netket_irl.chemistry import axes
from netket_irl.workflows.compare import fci_energy

pytestmark = pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")

RECTANGLE = "H 0 0.4 {r}; H 0 -0.4 {r}; H 0 0.4 -{r}; H 0 -0.4 -{r}"
BENT = "H; H 1 0.9; H 1 0.9 2 {r}"


def exact(atoms, group, irrep, spin):
    mol = gto.M(atom=atoms, symmetry=group, spin=spin, verbose=0)
    solver = fci.addons.fix_spin(fci.FCI(mol.RHF().run()), 2, spin * (spin + 2) / 4)
    return solver.kernel(wfnsym=irrep)[0]


def column(rows, key):
    assert not any(row["failure"] for row in rows), rows
    return [row[key] for row in rows]


@pytest.mark.parametrize("values", [[0.36, 0.4, 0.6], [0.6, 0.4, 0.36]])
def test_a_label_keeps_its_meaning_past_a_square(values):
    found = column(irl.scan(RECTANGLE, values, irrep="B2u", total_spin=0), "energy")
    curves = [
        [exact(RECTANGLE.format(r=r), "D2h", irrep, 0) for r in values[::2]]
        for irrep in ("B1u", "B2u")
    ]
    assert any(found[::2] == pytest.approx(curve, abs=1e-7) for curve in curves)
    assert min(found[::2]) < found[1] < max(found[::2])


def test_the_axes_follow_a_z_matrix_through_a_triangle_and_a_line():
    angles = [60, 55, 120, 180]
    rows = irl.scan(BENT, angles, spin=1, irrep="A1", total_spin=0.5)
    for angle, energy in zip(np.radians(angles) / 2, column(rows, "energy")):
        # Barely bent, so that PySCF keeps to these axes.
        y, z = 0.9 * np.sin(angle) + 2e-4, 0.9 * np.cos(angle) + 2e-4
        atoms = f"H 0 0 0; H 0 {y} {z}; H 0 {-y} {z}"
        assert energy == pytest.approx(exact(atoms, "C2v", "A1", 1), abs=5e-4)


def test_points_of_two_special_symmetries_share_only_the_generic_one():
    template = "H 0 0 0; H 0 0 1; H 0 0.8 {r}"
    rows = irl.scan(template, [0.5, 0.6], spin=1, irrep="A'")
    assert column(rows, "irrep") == ["A'", "A'"]


@pytest.mark.parametrize("seed", range(2))
def test_a_turned_series_keeps_its_operations(seed):
    random = np.random.default_rng(seed)
    mols = []
    for r in (0.36, 0.4, 0.6):
        points = gto.M(atom=RECTANGLE.format(r=r)).atom_coords("Angstrom")
        moved = Rotation.random(1, random).apply(points) + random.normal(size=3)
        mols.append(gto.M(atom=[("H", x) for x in moved], verbose=0))
    shared = axes.common_axes(mols, [])
    with axes.keeping(shared):
        found = [irl.Molecule.from_pyscf(x, irrep="B2u", total_spin=0) for x in mols]
    fixed = irl.scan(RECTANGLE, [0.36, 0.4, 0.6], irrep="B2u", total_spin=0)
    energies = [fci_energy(molecule) for molecule in found]
    assert energies == pytest.approx(column(fixed, "energy"), abs=1e-7)


@pytest.mark.parametrize(
    ("template", "values", "options"),
    [
        ("O 0 0 0; H 0 0 {r}", [0.9, 1.0, 1.1, 1.2], {"frozen_core": 1}),
        ("H {r} 0 0; H 0 {r} 0; H 0 0 {r}", [0.6, 0.7, 0.8, 0.9, 1.0], {}),
        ("B; H 1 1.2; H 1 1.2 2 {r}", [170, 180, 175], {"frozen_core": 1}),
    ],
)
def test_another_component_of_a_level_is_no_change(template, values, options):
    rows = irl.scan(template, values, spin=1, **options)
    assert column(rows, "change") == [None] * len(values)


def test_states_that_cross_at_a_symmetric_point_are_a_change():
    rows = irl.scan(BENT, [55, 60, 65], spin=1)
    first, _, last = column(rows, "irrep")
    assert first != last
    assert column(rows, "change") == [None, None, f"{first} to {last}"]
