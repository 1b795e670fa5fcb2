"""What is written for other programs, read back with PySCF."""

import pickle

import numpy as np
import pytest
from pyscf import fci, gto, mcscf
from pyscf.tools import fcidump, molden

import netket_irl as irl
from netket_irl.errors import InputError, UnsupportedError

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"


class Dump:
    """An FCIDUMP, as a program sees it that obeys MS2 and ISYM."""

    def __init__(self, path):
        read = fcidump.read(str(path), molpro_orbsym=False, verbose=False)
        self.tensors, self.constant = (read["H1"], read["H2"]), read["ECORE"]
        self.numbers = tuple((read["NELEC"] + x * read["MS2"]) // 2 for x in (1, -1))
        labels = np.array(read["ORBSYM"]) - 1
        alpha, beta = (
            np.bitwise_xor.reduce(
                labels[fci.cistring.gen_occslst(range(len(labels)), x)], 1
            )
            for x in self.numbers
        )
        self.is_allowed = np.bitwise_xor.outer(alpha, beta) == read["ISYM"] - 1

    def levels(self):
        space = len(self.tensors[0]), self.numbers
        size = self.is_allowed.size
        address, matrix = fci.direct_spin1.pspace(*self.tensors, *space, np=size)
        kept = self.is_allowed.ravel()[address]
        return np.linalg.eigvalsh(matrix[np.ix_(kept, kept)]) + self.constant


def vector_of(trial, n):
    lists = trial.alpha, trial.beta
    vector = np.zeros([fci.cistring.num_strings(n, x.shape[1]) for x in lists])
    rows, columns = (
        fci.cistring.strs2addr(n, x.shape[1], (1 << x).sum(axis=1)) for x in lists
    )
    vector[rows, columns] = trial.coefficients
    return vector


def test_an_fcidump_holds_the_integrals_and_the_irrep(tmp_path):
    molecule = irl.Molecule(WATER, charge=1, spin=1, frozen_core=1, irrep="B2")
    molecule.to_fcidump(path := tmp_path / "water.fcidump")
    read = fcidump.read(str(path), molpro_orbsym=False, verbose=False)
    assert (read["NELEC"], read["MS2"], read["ISYM"]) == (7, 1, 3)
    solver = fci.direct_spin1_symm.FCI()
    energy, _ = solver.kernel(
        *(read["H1"], read["H2"], 6, (4, 3)),
        ecore=read["ECORE"],
        orbsym=np.array(read["ORBSYM"]) - 1,
        wfnsym=read["ISYM"] - 1,
    )
    assert energy == pytest.approx(irl.solve(molecule).energy, abs=1e-8)
    again = irl.Molecule.from_fcidump(path)
    assert again.two_body == pytest.approx(molecule.two_body, abs=1e-14)
    with pytest.raises(InputError, match="would overwrite"):
        again.to_fcidump(path)


@pytest.mark.filterwarnings("ignore:The lowest state is in irrep")
def test_a_spin_pin_is_written_as_its_sector_or_refused(tmp_path):
    path, methylene = tmp_path / "dump", "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"
    for atoms, total_spin in (WATER, 1), (methylene, 0):
        molecule = irl.Molecule(atoms, active_space=(4, 4), total_spin=total_spin)
        molecule.to_fcidump(path)
        read = Dump(path)
        assert read.numbers == (2 + total_spin, 2 - total_spin)
        assert read.levels()[0] == pytest.approx(irl.solve(molecule).energy, abs=1e-8)
    # Without symmetry, nothing parts this singlet from the triplet below it.
    bare = irl.Molecule(methylene + "; ghost-H 1 1 2", total_spin=0, frozen_core=1)
    triplet = irl.solve(irl.Molecule(WATER, active_space=(4, 4), total_spin=1))
    for molecule, cause in (bare, "total spin"), (triplet.molecule, "spin=2"):
        with pytest.raises(UnsupportedError, match=f"{cause}.*pins=False"):
            molecule.to_fcidump(path)
        molecule.to_fcidump(path, pins=False)
        assert Dump(path).numbers == molecule.n_electrons


def test_a_pin_that_only_a_higher_state_has_is_refused(tmp_path):
    path, options = tmp_path / "dump", {"active_space": (4, 4)}
    imidogen = gto.M(atom="N; H 1 1.04", spin=2, symmetry=True, verbose=0).RHF().run()
    cas = mcscf.CASCI(imidogen, 2, (1, 1))
    irl.Molecule.from_pyscf(cas, irrep="E2x").to_fcidump(path)
    assert Dump(path).levels()[0] == pytest.approx(cas.set(wfnsym="E2x").kernel()[0])
    with pytest.raises(UnsupportedError, match="angular momentum"):
        irl.Molecule.from_pyscf(cas, irrep="Sigma+").to_fcidump(path)
    nearly = WATER.replace("-0.76", "-0.7602")
    irl.Molecule(nearly, irrep="A1", **options).to_fcidump(path)
    with pytest.raises(UnsupportedError, match="pinned.*irrep"):
        irl.Molecule(nearly, irrep="B2", **options).to_fcidump(path)


def random_mole(random):
    """A tiny molecule, with or without symmetry, whose shells come in any order."""
    width, height = random.uniform(0.5, 1.1, 2)
    shapes = [
        [("H", (x * width, y * height, 0)) for x in (1, -1) for y in (1, -1)],
        [("He", (0, 0, 0)), ("H", (0, width, height)), ("H", (0, -width, height))],
        [("Li", (0, 0, 0)), ("H", random.uniform(0.7, 1.2, 3))],
        [("H", random.normal(size=3)) for _ in range(3)],
    ]
    atoms = shapes[random.integers(len(shapes))]
    extra = [[0, [0.2, 1]], [1, [0.7, 1]], [2, [0.9, 1]]]
    basis = {"default": "sto-3g", atoms[0][0]: ["sto-3g", extra]}
    mol = gto.M(atom=atoms, basis=basis, spin=None, verbose=0)
    mol.build(symmetry=random.random() < 0.6, cart=random.random() < 0.3)
    if not mol.symmetry:
        for atom in range(mol.natm):
            own = mol.atom_shell_ids(atom)
            mol._bas[own] = mol._bas[random.permutation(own)]
    return mol


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
@pytest.mark.parametrize(
    "seed",
    [*range(6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 24))],
)
def test_all_exports_hold_the_state_of_a_random_molecule(seed, tmp_path):
    random = np.random.default_rng(seed)
    mol = random_mole(random)
    count = mol.nelectron - 2 * (mol.nelectron > 3 and random.random() < 0.3)
    spin = count % 2 * random.choice([-1, 1]) or random.choice([-2, 0, 2])
    numbers = int(count + spin) // 2, int(count - spin) // 2
    cas = mcscf.CASCI(mol.RHF().run(init_guess="1e"), 4, numbers)
    accuracy = random.choice([None, 1e-9])
    result = irl.solve_states(cas, random.integers(1, 3), accuracy=accuracy)[-1]
    result = pickle.loads(pickle.dumps(result))

    pickle.loads(pickle.dumps(result.molecule)).to_fcidump(tmp_path / "dump")
    read, trial = Dump(tmp_path / "dump"), result.trial_state()
    assert read.numbers == (trial.alpha.shape[1], trial.beta.shape[1]) == numbers
    vector = vector_of(trial, 4)
    assert np.sum(vector[read.is_allowed] ** 2) == pytest.approx(1)
    energy = fci.direct_spin1.energy(*read.tensors, vector, 4, numbers) + read.constant
    assert energy == pytest.approx(result.energy, abs=1e-8)
    assert np.abs(read.levels() - energy).min() < 1e-7
    assert read.tensors[0] == pytest.approx(cas.get_h1eff(trial.orbitals)[0], abs=1e-9)

    result.to_molden(tmp_path / "molden")
    back, _, columns, occupations, *_ = molden.load(str(tmp_path / "molden"))
    cross = gto.intor_cross("int1e_ovlp", mol, back) @ columns
    overlap, density = mol.intor("int1e_ovlp"), cas.make_rdm1(trial.orbitals, vector)
    expected = overlap @ density @ overlap
    assert cross * occupations @ cross.T == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"atom": WATER, "basis": "cc-pvdz", "symmetry": True},
        {"atom": WATER + "; ghost-H 0 0 2", "basis": "6-31g*", "cart": True},
        {"atom": "H 0 0 0; I 0 0 1.6", "basis": "lanl2dz", "ecp": {"I": "lanl2dz"}},
    ],
)
@pytest.mark.slow
def test_a_molden_file_holds_the_density(options, tmp_path):
    cas = mcscf.CASCI(gto.M(**options, verbose=0).RHF().run(), 5, 6).run()
    irl.solve(cas, accuracy=1e-10).save(tmp_path / "saved")
    irl.load(tmp_path / "saved").to_molden(path := tmp_path / "natural.molden")
    mol, _, columns, occupations, *_ = molden.load(str(path))
    assert mol.nao == cas.mol.nao and occupations.sum() == pytest.approx(
        cas.mol.nelectron, abs=1e-3
    )
    assert mol.intor("int1e_ovlp") == pytest.approx(cas.mol.intor("int1e_ovlp"))
    assert columns * occupations @ columns.T == pytest.approx(cas.make_rdm1(), abs=1e-4)


def test_integrals_have_no_molden_file(tmp_path):
    given = irl.Molecule("H 0 0 0; H 0 0 1")
    result = irl.solve(irl.Molecule.from_integrals(given.one_body, given.two_body, 2))
    with pytest.raises(UnsupportedError, match="basis functions"):
        result.to_molden(tmp_path / "none.molden")
    assert result.trial_state(1).orbitals == pytest.approx(np.eye(2))


@pytest.mark.parametrize("spin", [0, 2])
def test_a_trial_state_has_the_energy_in_its_own_orbitals(spin):
    molecule = irl.Molecule(WATER, spin=spin, frozen_core=1)
    result = irl.solve(molecule, accuracy=1e-8)
    trial, numbers = result.trial_state(), molecule.n_electrons
    vector = vector_of(trial, 6)
    cas = mcscf.CASCI(gto.M(atom=WATER, spin=spin, verbose=0).RHF(), 6, numbers)
    one_body, constant = cas.get_h1eff(trial.orbitals)
    tensors = one_body, cas.get_h2eff(trial.orbitals)
    energy = constant + fci.direct_spin1.energy(*tensors, vector, 6, numbers)
    assert trial.n_core == 1 and energy == pytest.approx(result.energy, abs=1e-7)
    assert result.trial_state(3).coefficients == pytest.approx(trial.coefficients[:3])
    assert f"energy={result.energy:.10f}" in repr(result)
    assert "accuracy 1e-08 met" in repr(result)
