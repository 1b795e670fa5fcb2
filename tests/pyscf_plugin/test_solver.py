"""PySCF's tools give the same answers with the network as with PySCF's own solver."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, lib, mcscf, mrpt, symm
from pyscf.tools import molden

import netket_irl as irl
from netket_irl.errors import InputError, IRLWarning
from netket_irl.fock import angular_momentum
from netket_irl.fock.integrals import Integrals

pytestmark = pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")

LIH = "Li 0 0 0; H 0 0 1.6"
WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.7"
OXYGEN = "O 0 0 0; O 0 0 1.2"


@cache
def mean_field(atom, basis="sto-3g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options).RHF().run(conv_tol=1e-12)


def both(method, field, *space):
    """PySCF's calculation and ours."""
    theirs, ours = method(field, *space), method(field, *space)
    theirs.fcisolver.conv_tol = 1e-13
    ours.fcisolver = irl.PySCFSolver(field.mol)
    return theirs, ours


def assert_close(ours, theirs, tolerance=1e-7):
    if isinstance(theirs, tuple | list):
        assert len(ours) == len(theirs)
        for pair in zip(ours, theirs):
            assert_close(*pair, tolerance)
    else:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def cation():
    pair = both(mcscf.CASCI, mean_field(WATER, charge=1, spin=1), 4, 5)
    for mc in pair:
        mc.fcisolver.nroots = 2
        mc.kernel()
    signs = [np.sign(np.vdot(*states)) for states in zip(pair[0].ci, pair[1].ci)]
    pair[0].ci = [sign * ci for sign, ci in zip(signs, pair[0].ci)]
    return pair


@pytest.mark.parametrize(
    "name",
    [
        "make_rdm1",
        "make_rdm1s",
        "make_rdm2",
        "make_rdm12",
        "make_rdm12s",
        "make_rdm123",
        "spin_square",
        "contract_ss",
        "trans_rdm1",
        "trans_rdm1s",
        "trans_rdm12",
        "trans_rdm12s",
    ],
)
@pytest.mark.parametrize("form", [lambda ci: ci, np.ravel], ids=["result", "array"])
def test_density_matrices_follow_pyscfs_conventions(cation, name, form):
    theirs, ours = cation
    count = 2 if name.startswith("trans") else 1
    expected = getattr(theirs.fcisolver, name)(*theirs.ci[:count], 4, (3, 2))
    states = map(form, ours.ci[:count])
    assert_close(getattr(ours.fcisolver, name)(*states, 4, (3, 2)), expected)


def test_a_result_acts_as_the_ci_array_and_stays_an_object(cation):
    theirs, ours = (mc.ci[1] for mc in cation)
    assert isinstance(ours, irl.Result) and ours.shape == theirs.shape
    assert_close(ours[1] - 2 * ours[0], theirs[1] - 2 * theirs[0])
    assert_close(1 - abs(-ours.T) ** 2, 1 - theirs.T**2)
    assert_close(
        [ours.max(), np.min(ours), ours.sum(0)],
        [theirs.max(), theirs.min(), theirs.sum(0)],
    )
    assert_close([ours > 0.1, ours == ours[0, 0] + 9], [theirs > 0.1, 0 * theirs])
    assert np.count_nonzero(ours != 0) == np.count_nonzero(np.asarray(ours))
    scaled = ours
    scaled /= 2
    assert_close([1 / (2 + ours), 2 * scaled], [1 / (2 + theirs), theirs])
    assert not hasattr(ours, "maximum") and ours not in (None, "ci")
    assert ours in set(cation[1].ci) and cation[1].ci.index(ours) == 1
    found, expected = (
        mc.fcisolver.large_ci(mc.ci[1], 4, (3, 2), 0.01) for mc in cation
    )
    assert [x[1:] for x in found] == [x[1:] for x in expected]
    assert_close([x[0] for x in found], [x[0] for x in expected])
    with pytest.raises(InputError, match="pick one"):
        cation[1].fcisolver.make_rdm1(cation[1].ci, 4, (3, 2))


@pytest.mark.parametrize("n_roots", [1, 2])
def test_nevpt2_of_the_highest_root(n_roots):
    energies = []
    for mc in both(mcscf.CASCI, mean_field(WATER, "6-31g"), 4, 4):
        mc.fcisolver.nroots = n_roots
        energies.append(mrpt.NEVPT(mc.run(), root=n_roots - 1).kernel())
    assert_close(*energies)


def test_natural_orbitals_and_the_analysis(tmp_path):
    theirs, ours = both(mcscf.CASCI, mean_field(WATER, "6-31g"), 4, 4)
    with open(tmp_path / "output", "w") as ours.stdout:
        found = ours.run(natorb=True).analyze(verbose=4)
    assert_close(found, theirs.run(natorb=True).analyze())
    assert "Largest CI components" in (tmp_path / "output").read_text()
    assert_close(ours.ci.rdm1(), np.diag(theirs.mo_occ[3:7]))
    one, core = ours.get_h1eff()
    energy = fci.direct_spin1.energy(one, ours.get_h2eff(), ours.ci, 4, 4)
    assert_close(energy + core, theirs.e_tot)
    assert_close(mcscf.addons.spin_square(ours), (0, 1))


@pytest.mark.parametrize("natorb", [False, True])
def test_a_casscfs_states_give_molden_files_and_oscillator_strengths(natorb, tmp_path):
    theirs, ours = both(mcscf.CASSCF, mean_field(LIH), 2, 2)
    ours.fcisolver = irl.PySCFSolver()
    for mc in (theirs, ours):
        mc.fix_spin_(ss=0, shift=1).state_average_([0.5, 0.5]).run(natorb=natorb)
    active = theirs.mo_coeff[:, 1:3]
    density = active @ fci.direct_spin1.trans_rdm1(*theirs.ci, 2, 2) @ active.T
    moment = np.einsum("xpq,pq->x", theirs.mol.intor("int1e_r"), density)
    expected = 2 / 3 * np.diff(theirs.e_states)[0] * moment @ moment
    assert expected > 0.01
    assert_close(ours.ci[0].oscillator_strength(ours.ci[1]), expected, 1e-4)
    ours.ci[1].to_molden(tmp_path / "excited")
    _, _, columns, occupations, *_ = molden.load(str(tmp_path / "excited"))
    expected = mcscf.CASCI(theirs._scf, 2, 2).make_rdm1(theirs.mo_coeff, theirs.ci[1])
    assert_close(columns * occupations @ columns.T, expected, 1e-3)


def test_a_scanners_state_has_the_dipole_of_the_last_geometry():
    scanners = [x.as_scanner() for x in both(mcscf.CASSCF, mean_field(LIH), 2, 2)]
    for scanner in scanners:
        scanner("Li 0 0 0; H 0 0 1.6"), scanner("Li 0 0 0; H 0 0.3 1.7")
    theirs, ours = scanners
    expected = theirs._scf.dip_moment(theirs.mol, theirs.make_rdm1(), verbose=0)
    assert_close(ours.ci.dipole(), expected, 5e-3)


def averaged(mc):
    mc.fix_spin_(ss=0, shift=1).state_average_([0.5, 0.5]).run()
    return mc.e_states, mc.Gradients().kernel(state=1)


def mixed(mc):
    triplet = mc.fcisolver.copy()
    triplet.spin = 2
    mcscf.state_average_mix_(mc, [mc.fcisolver, triplet], [0.5, 0.5]).run(natorb=True)
    return mc.e_states, mc.make_rdm1s(), mc.Gradients().kernel(state=1)


def scanned(mc):
    scanner = mc.Gradients().as_scanner()
    return [scanner(f"Li 0 0 0; H 0 0 {length}") for length in (1.6, 1.7)]


@pytest.mark.parametrize(
    "job",
    [
        averaged,
        mixed,
        scanned,
        lambda mc: mc.state_specific_(1).run().e_tot,
        lambda mc: mc.newton().run().e_tot,
    ],
    ids=["averaged", "mixed", "scanned", "specific", "newton"],
)
def test_casscf_jobs(job):
    theirs, ours = both(mcscf.CASSCF, mean_field(LIH), 2, 2)
    assert_close(job(ours), job(theirs), 2e-5)


def test_the_ci_vector_goes_into_a_chkfile_and_back(tmp_path):
    path = str(tmp_path / "chk")
    ours = both(mcscf.CASSCF, mean_field(LIH), 2, 2)[1].run(chkfile=path, chk_ci=True)
    assert_close(lib.chkfile.load(path, "mcscf/ci"), np.asarray(ours.ci))
    again = both(mcscf.CASSCF, mean_field(LIH), 2, 2)[1].update_from_chk(path)
    assert_close(again.make_rdm1(), ours.make_rdm1())
    assert_close(again.kernel()[0], ours.e_tot)


def test_a_geometry_optimisation():
    pytest.importorskip("geometric")
    from pyscf.geomopt.geometric_solver import optimize

    pair = both(mcscf.CASSCF, mean_field("H 0 0 0; H 0 0 0.8", "6-31g"), 2, 2)
    theirs, ours = (gto.inter_distance(optimize(mc))[0, 1] for mc in pair)
    assert ours == pytest.approx(theirs, abs=1e-4) and abs(ours - 0.8 / 0.529) > 0.05


def test_settings_changed_between_kernels_are_obeyed():
    theirs, ours = both(mcscf.CASCI, mean_field(WATER, symmetry=True), 4, 4)

    def levels(wfnsym, squared):
        theirs.fcisolver.set(wfnsym=wfnsym, nroots=12)
        energies, _, states = theirs.set(ci=None).kernel()[:3]
        spins = np.array([fci.spin_square(ci, 4, 4)[0] for ci in states])
        return energies[np.abs(spins - squared) < 1e-6]

    assert_close(ours.kernel()[0], levels("A'", 0)[0])
    assert_close(ours.fix_spin_(ss=2).kernel()[0], levels("A'", 2)[0])
    assert_close(ours.set(wfnsym='A"').kernel()[0], levels('A"', 2)[0])
    fci.addons.fix_spin_(ours.fcisolver).nstates = 2
    assert_close(ours.kernel()[0], levels('A"', 0)[:2])
    ours = both(mcscf.CASCI, mean_field(WATER), 6, 8)[1]
    sizes = []
    for ours.fcisolver.n_parameters in (150, 400):
        ours.fcisolver.steps = 1
        sizes.append(ours.run().ci.state.n_parameters)
    assert sizes[0] <= 150 < sizes[1] <= 400


def levels_by_momentum(mc, wanted):
    """Dense algebra, with the angular momentum taken from the orbitals themselves."""
    n, numbers = mc.ncas, mc.nelecas
    active = mc.mo_coeff[:, mc.ncore : mc.ncore + n]
    generators = active.T @ mc.mol.intor("int1e_cg_irxp") @ active
    one, core = mc.get_h1eff()
    size = np.prod([fci.cistring.num_strings(n, count) for count in numbers])
    address, matrix = fci.direct_spin1.pspace(one, mc.get_h2eff(), n, numbers, np=size)
    squares = []
    for generator in generators:
        rows = [
            fci.direct_nosym.contract_1e(generator, row, n, numbers).ravel()[address]
            for row in np.eye(size)[address]
        ]
        squares.append(np.array(rows) @ np.array(rows).T)
    penalty = 0
    for operator, value in zip((squares[2], sum(squares)), wanted):
        off = operator - value * np.eye(size)
        penalty = penalty + 10 * off @ off
    ci = np.ravel(mc.ci)[address]
    return np.linalg.eigvalsh(matrix + penalty) + core, ci @ penalty @ ci


@pytest.mark.parametrize(
    "atom, spin, space, wfnsym, wanted",
    [
        (OXYGEN, 2, (6, (4, 4)), "A1g", None),
        (OXYGEN, 2, (6, (4, 4)), "E2gy", [4]),
        (OXYGEN, 2, (6, (4, 4)), 10, [4]),
        ("N 0 0 0; H 0 0 1.04", 2, (4, (2, 2)), "A1", None),
        # In an atom, the components of a term are one degenerate level.
        ("C", 2, (3, (1, 1)), "d+2", [4, 6]),
        ("C", 2, (3, (1, 1)), "d+0", [0, 6]),
        ("C", 2, (3, (1, 1)), "s+0", [0, 0]),
    ],
)
def test_wfnsym_picks_the_angular_momentum(atom, spin, space, wfnsym, wanted):
    theirs, ours = both(mcscf.CASCI, mean_field(atom, spin=spin, symmetry=True), *space)
    theirs.wfnsym = ours.wfnsym = wfnsym
    energy = ours.kernel()[0]
    levels, impurity = levels_by_momentum(ours, wanted or [0])
    assert ours.converged and ours.ci.converged and impurity < 1e-7
    assert_close(energy, levels[0] if wanted else theirs.kernel()[0])


@pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")
def test_only_the_spin_of_the_state_returned_is_a_surprise():
    field = mean_field(OXYGEN, spin=2, symmetry=True)
    ours = both(mcscf.CASCI, field, 2, (1, 1))[1]
    assert ours.run(wfnsym="E2gy").ci.s2 == pytest.approx(0, abs=1e-9)
    with pytest.warns(IRLWarning, match="triplet"):
        assert ours.run(wfnsym="A2g").ci.s2 == pytest.approx(2)


def test_the_axial_generator_is_found_in_any_orbitals():
    field = mean_field("N 0 0 0; N 0 0 1.1", "cc-pvdz", symmetry=True)
    labels, orbitals = field.get_orbsym(), np.array(field.mo_coeff)
    random = np.random.default_rng(0)
    for label in set(labels):
        own = labels == label
        mixing = np.linalg.qr(random.normal(size=(own.sum(),) * 2))[0]
        orbitals[:, own] = orbitals[:, own] @ mixing
    two = field.mol.ao2mo(orbitals, compact=False).reshape((28,) * 4)
    integrals = Integrals(orbitals.T @ field.get_hcore() @ orbitals, two, 0.0)
    momenta = np.array([symm.basis.linearmole_irrep2momentum(x) for x in labels])
    found = angular_momentum.about_axis(integrals, momenta)
    expected = orbitals.T @ field.mol.intor("int1e_cg_irxp")[2] @ orbitals
    assert_close(found * np.sign(np.vdot(found, expected)), expected)


@pytest.mark.parametrize(
    "symmetry, change, words",
    [
        (True, lambda mc: mc.set(wfnsym="E2x"), "reach an angular momentum"),
        (True, lambda mc: mc.set(wfnsym="E1x"), "No determinant"),
        (True, lambda mc: mc.set(wfnsym="B7"), "no irrep 'B7'"),
        (False, lambda mc: mc.fcisolver.set(wfnsym=2), "symmetry=True"),
        (False, lambda mc: mc.fix_spin_(ss=1), "can be 0, 2, 6"),
        (False, lambda mc: mc.fix_spin_(ss=0).fcisolver.set(total_spin=1), "Drop one"),
        (False, lambda mc: mc.fcisolver.set(spin=1), "cannot have spin=1"),
    ],
)
def test_an_impossible_state_is_refused(symmetry, change, words):
    field = mean_field("He 0 0 0; H 0 0 1", charge=1, symmetry=symmetry)
    ours = both(mcscf.CASCI, field, 2, 2)[1]
    change(ours)
    with pytest.raises(InputError, match=words):
        ours.kernel()


@pytest.mark.slow
def test_the_examples_dynamics_keep_the_energy_as_pyscfs_own_do():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/dynamics.py"))
    theirs, ours = (example["total_energies"](x, steps=25) for x in (False, True))
    assert len(ours) == 25 and np.ptp(ours) < 1.01 * np.ptp(theirs)
    assert_close(ours, theirs, 1e-5)
