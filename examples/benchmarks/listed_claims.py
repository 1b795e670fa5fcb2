"""The listed checks of ``claims.py``: all that an ARNN's result prints.

An estimate must hold within four of its errors, and a verdict with nothing to spare.
"""

import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import ao2mo, gto, mcscf
from pyscf.tools import fcidump
from random_problems import (
    Basis,
    Lattice,
    between,
    levels,
    pick,
    random_atoms,
    random_lattice,
    strings,
    turned,
)
from scipy.special import entr
from tally import Tally

import netket_irl as irl
from netket_irl.errors import CheckpointError, InputError, IRLError

BARS = 4
# Of an energy, as a share of the spectrum's width, and of an exact state's property.
ROUNDING, PROPERTY = 1e-10, 1e-4
# As shares of the spectrum's width: levels that are surely one, and surely two.
ONE_LEVEL, TWO_LEVELS = 1e-9, 1e-5
DEBYE, EV = 2.541746473, 27.211386
# In eV: how far a gap with its cut may be from that of the whole basis.
GAP = 0.3


@dataclass
class Exact:
    """A problem in the caller's orbitals, with the states that its pins allow."""

    basis: Basis
    matrix: Any
    total_spin: float | None = None
    inside: np.ndarray | None = None
    mol: gto.Mole | None = None
    molecule: irl.Molecule | None = None

    @classmethod
    def of(cls, molecule: irl.Molecule, mol: gto.Mole) -> "Exact":
        """A molecule's integrals are transformed anew, by PySCF."""
        n, numbers = molecule.n_orbitals, molecule.n_electrons
        basis = Basis(n, numbers)
        cas = mcscf.CASCI(mol.ROHF(), n, numbers)
        one, core = cas.get_h1eff(molecule.orbitals)
        two = ao2mo.restore(1, cas.get_h2eff(molecule.orbitals), n)
        return cls(basis, basis.hamiltonian(one, two, core), mol=mol, molecule=molecule)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return levels(self.basis, self.matrix, self.total_spin, self.inside)

    @cached_property
    def width(self) -> float:
        constant = self.matrix.diagonal().mean()
        return abs(self.matrix).sum(axis=1).max() - abs(constant) + 1e-3 * abs(constant)

    def near(self, index: int, share: float) -> np.ndarray:
        values = self.spectrum[0]
        return abs(values - values[index]) <= share * self.width

    def dipole(self, density: np.ndarray) -> np.ndarray:
        mol, columns = self.mol, self.molecule.orbitals
        n_core = (mol.nelectron - sum(self.basis.numbers)) // 2
        whole = scipy.linalg.block_diag(2 * np.eye(n_core), density)
        columns = columns[:, : len(whole)]
        electrons = np.einsum(
            "xpq,pq", mol.intor("int1e_r"), columns @ whole @ columns.T
        )
        return DEBYE * (mol.atom_charges() @ mol.atom_coords() - electrons)


def judge_energies(tally: Tally, result: Any, exact: Exact, index: int) -> None:
    psi, level = np.asarray(result).ravel(), exact.spectrum[0][index]
    rounding, noise = ROUNDING * exact.width, BARS * result.energy_error
    tally.close("the energy", result.energy, psi @ exact.matrix @ psi, noise + rounding)
    squared = psi @ exact.basis.spin_squared @ psi
    tally.close("<S^2>", result.s2, squared, BARS * result.s2_error + 1e-8)
    if result.converged:
        tally.close("the converged level", result.energy, level, rounding)
    if result.accuracy_met:
        tally.close("the accuracy", result.energy, level, result.accuracy + rounding)
    if result.to_dict()["fci_estimate_trusted"]:
        allowed = BARS * result.fci_estimate_error + rounding
        tally.close("the estimate", result.fci_estimate, level, allowed)
    tally.is_withheld |= result.accuracy_met is False


def judge_level(tally: Tally, result: Any, exact: Exact, index: int) -> None:
    """Each error must reach every state of the level, so a few are drawn."""
    sure, possible = (exact.near(index, x) for x in (ONE_LEVEL, TWO_LEVELS))
    if (count := result.degeneracy) is not None:
        holds = sure.sum() <= count <= possible.sum()
        tally.claim("the degeneracy", holds, count, sure.sum(), possible.sum())
    basis, span = exact.basis, exact.spectrum[1][:, sure]
    x = basis.configurations.reshape(-1, 2, basis.n)
    counts, outcomes = x.sum(axis=1), x[:, 0] + 2 * x[:, 1]
    for weights in np.random.default_rng(0).normal(
        size=(min(sure.sum(), 3), sure.sum())
    ):
        psi = span @ weights / np.linalg.norm(weights)
        density, chances = basis.density(psi), psi**2
        mean = chances @ counts
        values = {
            "rdm1": density,
            "charge_correlations": counts.T * chances @ counts - np.outer(mean, mean),
            "orbital_entropies": sum(entr(chances @ (outcomes == k)) for k in range(4)),
        }
        if exact.mol:
            values["dipole"] = exact.dipole(density)
        for name, value in values.items():
            raw = {} if name == "dipole" else {"raw": True}
            found, error = (getattr(result, name + x)(**raw) for x in ("", "_error"))
            tally.close(name, found, value, error + PROPERTY)
    mean = np.mean([basis.density(psi) for psi in span.T], axis=0)
    tally.close("the level's rdm1", result.rdm1(), mean, result.rdm1_error() + PROPERTY)


def judge(tally: Tally, found: list, exact: Exact) -> None:
    """All that the results of one call print."""
    for index, result in enumerate(found):
        judge_energies(tally, result, exact, index)
        judge_level(tally, result, exact, index)


def solved(tally: Tally, problem: Any, exact: Exact, count: int, **wishes: Any) -> list:
    """Solve and judge. Only a sector with too few states may be refused."""
    try:
        found = irl.solve_states(problem, count, **wishes)
    except InputError as error:
        tally.claim("too few states", len(exact.spectrum[0]) < count, error)
        tally.is_withheld = True
        return []
    judge(tally, found, exact)
    return found


def wishes_of(random: np.random.Generator) -> dict[str, Any]:
    """A bare call, or an accuracy from loose to tight."""
    accuracy = pick(random, None, *[between(random, 1e-9, 1e-2)] * 2)
    return {"accuracy": accuracy, "seed": int(random.integers(100))}


def some_lattice(random: np.random.Generator) -> tuple[Lattice, Exact]:
    """Its sites are in any order."""
    n = pick(random, 3, 4, 4, 5, 5, 6, 6, 6)
    lattice = random_lattice(random, n).shuffled(random.permutation(n))
    return lattice, Exact(lattice.basis, lattice.matrix)


def some_spin(random: np.random.Generator, basis: Basis) -> float:
    count, least = sum(basis.numbers), np.ptp(basis.numbers)
    return pick(random, *range(least, min(count, 2 * basis.n - count) + 1, 2)[:3]) / 2


def some_molecule(random: np.random.Generator) -> tuple[list, dict[str, Any]]:
    atoms, options = random_atoms(random)
    return pick(random, atoms, turned(atoms, random)[0]), options


def mole(atoms: list, options: dict[str, Any]) -> gto.Mole:
    own = {k: x for k, x in options.items() if k in ("charge", "spin", "basis")}
    return gto.M(atom=atoms, verbose=0, **own)


def built(tally: Tally, atoms: list, **options: Any) -> irl.Molecule | None:
    """A mean field may fail, or leave its core in doubt."""
    try:
        return irl.Molecule(atoms, **options)
    except IRLError:
        tally.is_withheld = True
        return None


def lattices(random: np.random.Generator, tally: Tally) -> None:
    """The ground state of any graph, as an operator or as integrals."""
    lattice, exact = some_lattice(random)
    problem = pick(random, lattice.operator, lattice.molecule)()
    found = solved(tally, problem, exact, 1, **wishes_of(random))
    if found and random.random() < 0.05:
        # NetKet's own reading of the parameters compiles, so it is seldom asked.
        own, basis = found[0].molecule, lattice.basis
        psi = basis.amplitudes(found[0].state).real
        energy = psi @ basis.hamiltonian(own.one_body, own.two_body, own.constant) @ psi
        allowed = BARS * found[0].energy_error + ROUNDING * exact.width
        tally.close("the stored parameters' energy", found[0].energy, energy, allowed)


def states(random: np.random.Generator, tally: Tally) -> None:
    """Several levels of a lattice, at times of one spin."""
    lattice, exact = some_lattice(random)
    spin = pick(random, None, some_spin(random, lattice.basis))
    count, exact = (
        pick(random, 1 if spin else 2, 2, 3, 4),
        replace(exact, total_spin=spin),
    )
    solved(
        tally, lattice.operator(), exact, count, total_spin=spin, **wishes_of(random)
    )


def small_networks(random: np.random.Generator, tally: Tally) -> None:
    """Seven sites, on a part of the sector or with too few parameters."""
    lattice = random_lattice(random, 7, pick(random, (3, 3), (4, 3), (3, 2)))
    wishes = wishes_of(random) | {"n_parameters": pick(random, None, 400, 1000)}
    exact = Exact(lattice.basis, lattice.matrix)
    solved(
        tally, lattice.operator(), exact, pick(random, 1, 1, 2), model="arnn", **wishes
    )


def molecules(random: np.random.Generator, tally: Tally) -> None:
    """One or two states of a tiny molecule, which is then turned."""
    (atoms, options), count = some_molecule(random), pick(random, 1, 1, 2)
    other, matrix = turned(atoms, random)
    found, wishes = [], wishes_of(random)
    for own in atoms, other:
        if molecule := built(tally, own, **options):
            exact = Exact.of(molecule, mole(own, options))
            found += solved(tally, molecule, exact, count, **wishes)[-1:]
    if len(found) == 2 and all(x.converged for x in found):
        first, second = found
        tally.close("the turned energy", first.energy, second.energy, 1e-7)
        errors = np.abs(matrix) @ first.dipole_error() + second.dipole_error()
        dipoles = matrix @ first.dipole(), second.dipole()
        tally.close("the turned dipole", *dipoles, errors + 10 * PROPERTY)


def pins(random: np.random.Generator, tally: Tally) -> None:
    """A molecule's irrep and spin, with the labels that PySCF gives its orbitals."""
    atoms, options = random_atoms(random)
    if not (free := built(tally, atoms, **options)):
        return
    with tempfile.TemporaryDirectory() as folder:
        free.to_fcidump(path := Path(folder, "dump"))
        labels = np.array(fcidump.read(str(path), False, verbose=False)["ORBSYM"]) - 1
    exact = Exact.of(free, mole(atoms, options))
    irreps, spin = exact.basis.irreps(labels), some_spin(random, exact.basis)
    irrep = int(pick(random, *irreps))
    given = free.one_body, free.two_body, free.n_electrons, free.constant
    spin = pick(random, None, spin)
    pinned = {"irrep": irrep, "orbital_irreps": labels} if labels.any() else {}
    molecule = irl.Molecule.from_integrals(*given, total_spin=spin, **pinned)
    exact = Exact(exact.basis, exact.matrix, spin, irreps == irrep)
    solved(tally, molecule, exact, pick(random, 1, 2), **wishes_of(random))


def linear(random: np.random.Generator, tally: Tally) -> None:
    """The printed label of a hydride's state has its angular momentum."""
    heavy = pick(random, "Be", "B", "C", "N", "O")
    atoms = [(heavy, (0, 0, 0)), ("H", (0, 0, between(random, 0.9, 1.6)))]
    options = {"spin": (gto.charge(heavy) + 1) % 2, "frozen_core": 1}
    irrep = pick(random, "A1", "A1", "A2", "B1", "Sigma+", "Pi", "Delta")
    if not (molecule := built(tally, atoms, irrep=irrep, **options)):
        return
    result, mol = irl.solve(molecule, **wishes_of(random)), mole(atoms, options)
    exact, active = Exact.of(molecule, mol), molecule.orbitals[:, 1:]
    turn = exact.basis.one_body(active.T @ mol.intor("int1e_cg_irxp")[2] @ active)
    squared = np.linalg.norm(turn @ np.asarray(result).ravel()) ** 2
    label = ["Sigma", "Pi", "Delta", "Phi"][round(squared**0.5)]
    tally.claim("the label", result.linear_label.startswith(label), result, label)
    tally.claim("the pin", irrep in (result.irrep, result.linear_label), result)
    values, vectors = exact.spectrum
    own = abs(np.linalg.norm(turn @ vectors, axis=0) ** 2 - squared) < 0.5
    allowed = (result.accuracy or 0) + 1e-6
    tally.claim("the level", abs(values[own] - result.energy).min() < allowed)


def cuts(random: np.random.Generator, tally: Tally) -> None:
    """Gaps in a few natural orbitals, with their cuts, against the whole basis."""
    r = between(random, 0.9, 1.4)
    atoms, basis, core = pick(
        random,
        ([("H", (0, 0, 0)), ("H", (0, 0, 0.8 * r))], "aug-cc-pvdz", 0),
        (
            [("Li", (0, 0, 0)), ("H", (0, 0, 1.5 * r))],
            pick(random, "6-31g", "cc-pvdz"),
            1,
        ),
        ([("H", (0, 0, 0)), ("H", (0, 0, r)), ("H", (0, 1, 0.3))], "6-31g**", 0),
    )
    options = {"basis": basis, "spin": len(atoms) % 2, "frozen_core": core}
    count, kept = pick(random, 2, 3), int(random.integers(5, 10))
    try:
        molecule = irl.Molecule(atoms, natural_orbitals=kept, **options)
        found = irl.solve_states(molecule, count)
    except InputError:
        tally.is_withheld = True
        return
    whole = Exact.of(irl.Molecule(atoms, **options), mole(atoms, options))
    exact = np.linalg.eigvalsh(whole.matrix.toarray())[:count]
    if None in (own := [x.truncation_correction for x in found]):
        tally.is_withheld = True
        return
    ours = np.add([x.energy for x in found], own)
    tally.close("the gaps", EV * (ours - ours[0]), EV * (exact - exact[0]), GAP)


def resumed(random: np.random.Generator, tally: Tally) -> None:
    """A run goes on from its file, which no other problem or level can."""
    (lattice, exact), wishes = some_lattice(random), wishes_of(random)
    count = min(pick(random, 1, 2), len(exact.spectrum[0]))
    others = [
        replace(lattice, repulsion=1.001 * lattice.repulsion),
        lattice.shuffled(random.permutation(lattice.basis.n)),
        replace(
            lattice, hopping=lattice.hopping + 0.01 * np.diag(range(lattice.basis.n))
        ),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run")
        first = irl.solve_states(lattice.operator(), count, checkpoint=path, **wishes)
        stored = irl.load(path).energy
        tally.close(
            "the stored energy", stored, first[0].energy, ROUNDING * exact.width
        )
        solved(tally, lattice.operator(), exact, count, resume=path, **wishes)
        other, file = (
            pick(random, *others),
            pick(random, path, *Path(folder).glob("*.1")),
        )
        # Whatever is not refused must be right for the problem that was given.
        with suppress(CheckpointError):
            own = Exact(other.basis, other.matrix)
            solved(tally, other.operator(), own, 1, resume=file, **wishes)


def exports(random: np.random.Generator, tally: Tally) -> None:
    """A trial state has the result's energy in the FCIDUMP, as PySCF reads it."""
    atoms, options = some_molecule(random)
    if not (molecule := built(tally, atoms, **options)):
        return
    result = irl.solve_states(molecule, pick(random, 1, 2), **wishes_of(random))[-1]
    with tempfile.TemporaryDirectory() as folder:
        result.molecule.to_fcidump(path := Path(folder, "dump"))
        read = fcidump.read(str(path), False, verbose=False)
    n, count, twice = read["NORB"], read["NELEC"], read["MS2"]
    basis, trial = (
        Basis(n, ((count + twice) // 2, (count - twice) // 2)),
        result.trial_state(),
    )
    places = [
        np.searchsorted(strings(n, x), (1 << filled).sum(axis=1))
        for x, filled in zip(basis.numbers, (trial.alpha, trial.beta))
    ]
    psi = np.zeros(basis.shape)
    psi[*places] = trial.coefficients
    psi, two = psi.ravel(), ao2mo.restore(1, read["H2"], n)
    energy = psi @ basis.hamiltonian(read["H1"], two, read["ECORE"]) @ psi
    tally.close("the trial state's energy", energy, result.energy, 1e-8)
    inside = basis.irreps(np.array(read["ORBSYM"]) - 1) == read["ISYM"] - 1
    tally.close("the weight in the file's irrep", psi[inside] @ psi[inside], 1, 1e-6)


CHECKS = {
    "Lattices": (lattices, 1000),
    "Excited states and spins of lattices": (states, 600),
    "Networks too small to be exact": (small_networks, 150),
    "Molecules, as given and turned": (molecules, 350),
    "Pinned molecules": (pins, 300),
    "Linear labels": (linear, 100),
    "Gaps in natural orbitals": (cuts, 50),
    "Resuming": (resumed, 250),
    "Exports": (exports, 200),
}
