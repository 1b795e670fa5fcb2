"""The sampled checks of ``claims.py``: backflows, and ``refine`` on any NetKet state.

A claim must hold within four error bars. The shapes are few, so that little compiles.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import netket as nk
import numpy as np
from random_problems import (
    Basis,
    Lattice,
    between,
    bonds,
    levels,
    pick,
    random_lattice,
)
from tally import Tally

import netket_irl as irl
from netket_irl.errors import CheckpointError, InputError, UnfinishedError
from netket_irl.montecarlo.amplitudes import amplitudes_of

BARS = 4
# Of an energy, as a share of the spectrum's width: amplitudes are in single precision.
ROUNDING = 1e-6
# No run comes near it, so no clock decides. It brings a short run its bounds.
AMPLE = 3000
# Sites and fermions. A step sums the first two, and samples the others.
FILLINGS = (4, (2, 2)), (5, (2, 2)), (6, (3, 3)), (6, (3, 2)), (11, (5,)), (7, (3, 3))
# Sites, the fermions that are given, and those of the total spin that is pinned.
LADDERS = [
    *((n, x, x) for n, x in FILLINGS[:4]),
    (5, (2, 2), (3, 1)),
    (7, (3, 3), (4, 2)),
]
# How near a pinned spin's <S^2> is said to be, with two error bars to spare.
PURE = 0.2


def vector_of(state: Any, configurations: np.ndarray) -> np.ndarray:
    logs = amplitudes_of(state).log_psi(configurations).astype(complex)
    vector = np.exp(logs - logs.real.max())
    return vector / np.linalg.norm(vector)


def judge_refined(
    tally: Tally, found: Any, energy: float, lowest: float, rounding: float
) -> None:
    """`energy` is the network's own, and `lowest` that of its sector."""
    noise = BARS * found.network.error_of_mean + rounding
    tally.close("the network's energy", found.network.mean, energy, noise)
    for name in ("lanczos", "fixed_node"):
        if bound := getattr(found, name):
            allowed = BARS * bound.error_of_mean + rounding
            is_above = bound.mean > lowest - allowed
            tally.claim(f"{name} is an upper bound", is_above, bound, lowest)
            if name == "fixed_node" and found.is_exact:
                tally.close("the exact energy", bound.mean, lowest, allowed)
    least, most = found.distance or (0, np.inf)
    # Each end holds three error bars already.
    errors = [x.error_of_mean for x in (found.network, found.fixed_node) if x]
    slack, true = np.linalg.norm(errors) + rounding, energy - lowest
    tally.claim("the least distance", least < true + slack, least, true)
    if most < np.inf:
        tally.claim("the most distance", true < most + slack, most, true)
    tally.is_withheld |= most == np.inf


def judge(
    tally: Tally, result: Any, basis: Basis, matrix: np.ndarray, level: float
) -> np.ndarray:
    """All that a result prints. It gives the state's vector."""
    psi = vector_of(result.state, basis.configurations)
    energy = np.vdot(psi, matrix @ psi).real
    rounding = ROUNDING * np.abs(matrix).sum(axis=1).max()
    noise = BARS * result.energy_error + rounding
    tally.close("the energy", result.energy, energy, noise)
    if len(basis.numbers) == 2:
        exact = np.vdot(psi, basis.spin_squared @ psi).real
        tally.close("<S^2>", result.s2, exact, BARS * result.s2_error + 1e-4)
    if result.converged:
        tally.close("the converged level", energy, level, 10 * rounding)
    if (is_met := result.accuracy_met) is not None:
        spare = result.accuracy - (energy - level)
        holds = (spare if is_met else -spare) > -noise
        tally.claim(f"accuracy_met={is_met}", holds, energy - level, result.accuracy)
    if result.refined:
        judge_refined(tally, result.refined, energy, level, rounding)
    return psi


def wishes_of(random: np.random.Generator) -> dict[str, Any]:
    """A short run, or one that has gone most of the way."""
    wishes = {"steps": pick(random, 8, 30, 60), "accuracy": between(random, 3e-3, 0.3)}
    seed = int(random.integers(100))
    return wishes | {"model": "backflow", "max_time": AMPLE, "seed": seed}


def solved(
    tally: Tally, exact: np.ndarray, problem: Any, count: int = 1, **wishes: Any
) -> list:
    """No result if it is refused, which the `exact` levels must then bear out."""
    try:
        return irl.solve_states(problem, count, **wishes)
    except UnfinishedError as error:
        tally.is_withheld = True
        if "too high" in str(error):
            last, level = error.results[-1], exact[len(error.results) - 1]
            tally.claim("the refused level is too high", last.energy > level + 1e-6)
        return []


def some_lattice(random: np.random.Generator, fillings: tuple = FILLINGS) -> Lattice:
    flux = pick(random, 0, 0, 0, random.uniform(0, 1))
    return random_lattice(random, *pick(random, *fillings), flux=flux)


def lattices(random: np.random.Generator, tally: Tally) -> None:
    """The ground state of any graph, with its sites in any order."""
    lattice = some_lattice(random)
    lattice = lattice.shuffled(random.permutation(lattice.basis.n))
    matrix = lattice.matrix.toarray()
    exact = np.linalg.eigvalsh(matrix)
    for result in solved(tally, exact, lattice.operator(), **wishes_of(random)):
        judge(tally, result, lattice.basis, matrix, exact[0])


def molecules(random: np.random.Generator, tally: Tally) -> None:
    """Clouds of hydrogen atoms, judged in the orbitals that the network took."""
    count = pick(random, 4, 6, 6)
    corners = np.array(list(np.ndindex(2, 2, 2)))[random.permutation(8)[:count]]
    places = between(random, 0.8, 2.2) * (
        corners + random.uniform(-0.2, 0.2, (count, 3))
    )
    molecule = irl.Molecule([("H", x) for x in places])
    basis = Basis(count, (count // 2,) * 2)

    def matrix_of(own: irl.Molecule) -> np.ndarray:
        return basis.hamiltonian(own.one_body, own.two_body, own.constant).toarray()

    exact = np.linalg.eigvalsh(matrix_of(molecule))
    for result in solved(tally, exact, molecule, **wishes_of(random)):
        judge(tally, result, basis, matrix_of(result.molecule), exact[0])


def moved(basis: Basis, places: np.ndarray) -> np.ndarray:
    """The matrix that takes each fermion from its site ``p`` to ``places[p]``."""
    total = np.ones((1, 1))
    for count in basis.numbers:
        filled = Basis(basis.n, (count,)).configurations.nonzero()[1].reshape(-1, count)
        images = places[filled]
        minors = filled[:, None, :, None] == images[None, :, None, :]
        total = np.kron(total, np.linalg.det(1.0 * minors))
    return total


def pins(random: np.random.Generator, tally: Tally) -> None:
    """A ring's momentum, with a flux at times, or an irrep at rest."""
    n, numbers = pick(random, (6, (2, 2)), (6, (3, 2)), (6, (3,)), (11, (4,)))
    graph, sites = nk.graph.Chain(n), np.arange(n)
    turn, has_irrep = int(random.integers(n)), random.random() < 0.3
    phase = 0 if has_irrep else pick(random, 0, random.uniform(0, 1))
    step = np.eye(n)[(sites + 1) % n]
    hops = pick(random, -1, 1) * step * (np.exp(1j * phase) if phase else 1)
    u = pick(random, 1, 1, -0.3) * between(random, 1, 12)
    repulsion = u * np.eye(n) if len(numbers) == 2 else u / 4 * (step + step.T)
    lattice = Lattice("ring", hops + hops.conj().T, repulsion, numbers)
    basis, k = lattice.basis, 0.0 if has_irrep else 2 * np.pi * turn / n
    pin: dict[str, Any] = {"irrep": turn % 2} if has_irrep else {"momentum": k}
    shift = np.exp(1j * k) * moved(basis, (sites + 1) % n)
    projector = sum(np.linalg.matrix_power(shift, x) for x in sites) / n
    if has_irrep:
        mirror = np.argsort(graph.point_group().to_array()[1])
        projector = (projector + (-1) ** turn * moved(basis, mirror) @ projector) / 2
    weights, span = np.linalg.eigh(projector)
    span, matrix = span[:, weights > 0.5], lattice.matrix.toarray()
    exact = np.linalg.eigvalsh(span.conj().T @ matrix @ span)
    try:
        wishes = pin | wishes_of(random)
        found = solved(tally, exact, lattice.operator(), graph=graph, **wishes)
    except InputError:
        tally.claim("the sector is empty", not span.size)
        return
    for result in found:
        inside = judge(tally, result, basis, matrix, exact[0]).conj() @ span
        tally.close("the weight in the sector", np.linalg.norm(inside), 1, 1e-4)


def states(random: np.random.Generator, tally: Tally) -> None:
    """Two levels, which must be in order, and two states."""
    lattice = some_lattice(random, FILLINGS[:3])
    matrix, wishes = lattice.matrix.toarray(), wishes_of(random) | {"max_time": None}
    exact = np.linalg.eigvalsh(matrix)
    if not (found := solved(tally, exact, lattice.operator(), 2, **wishes)):
        return
    first, second = (
        judge(tally, x, lattice.basis, matrix, e) for x, e in zip(found, exact)
    )
    overlap = abs(np.vdot(first, second)) ** 2
    tally.claim("the states are two", overlap < 0.25, overlap)
    noise = BARS * np.hypot(*(x.energy_error for x in found)) + 1e-8
    tally.claim("the lowest is first", found[0].energy < found[1].energy + noise)


def total_spins(random: np.random.Generator, tally: Tally) -> None:
    """Any total spin, be it below or above the others. It has the highest ``S_z``."""
    n, given, numbers = pick(random, *LADDERS)
    lattice = replace(some_lattice(random, ((n, given),)), numbers=numbers)
    spin, basis = (numbers[0] - numbers[1]) / 2, lattice.basis
    operator = replace(lattice, numbers=given).operator()
    exact = levels(basis, lattice.matrix, spin)[0]
    for result in solved(tally, exact, operator, total_spin=spin, **wishes_of(random)):
        psi = judge(tally, result, basis, lattice.matrix.toarray(), exact[0])
        squared = np.vdot(psi, basis.spin_squared @ psi).real
        allowed = PURE + (BARS - 2) * result.s2_error
        tally.close("the total spin", squared, spin * (spin + 1), allowed)


def resumed(random: np.random.Generator, tally: Tally) -> None:
    """A run goes on from its file, which another problem cannot."""
    lattice, wishes = some_lattice(random, FILLINGS[1:4]), wishes_of(random)
    matrix, operator = lattice.matrix.toarray(), lattice.operator()
    exact = np.linalg.eigvalsh(matrix)
    other = replace(lattice, repulsion=1.01 * lattice.repulsion)
    with tempfile.TemporaryDirectory() as folder:
        path, early = Path(folder, "run"), {"steps": 4, "max_time": None}
        for first in solved(tally, exact, operator, checkpoint=path, **wishes | early):
            tally.close("the stored energy", irl.load(path).energy, first.energy, 0)
        for result in solved(tally, exact, operator, resume=path, **wishes):
            judge(tally, result, lattice.basis, matrix, exact[0])
        try:
            irl.solve(other.operator(), resume=path, **wishes)
        except CheckpointError:
            pass
        else:
            tally.claim("another problem is refused", False)


def spin_model(random: np.random.Generator, space: Any) -> tuple[Any, Any]:
    """An Ising or XXZ model on any graph, and a field along z."""
    spin, n = nk.operator.spin, space.size
    links = bonds(random, pick(random, "ring", "ring", "ladder", "zigzag", "random"), n)
    links *= n / links.sum()
    along = (
        pick(random, -1, -1, 1) * links * pick(random, 1, 1, random.normal(size=(n, n)))
    )
    across = pick(random, -1, -1, 1) * between(random, 0.15, 2)
    model = nk.operator.LocalOperator(space, dtype=float)
    for p, q in np.argwhere(links).tolist():
        model += along[p, q] * spin.sigmaz(space, p) @ spin.sigmaz(space, q)
        if space.constrained:
            flip = spin.sigmap(space, p) @ spin.sigmam(space, q)
            model += across * links[p, q] * (flip + flip.T.collect())
    if not space.constrained:
        model += sum(across * spin.sigmax(space, p) for p in range(n))
    signs = (-1) ** np.arange(n) if space.constrained else np.ones(n)
    field = sum(x * spin.sigmaz(space, p) for p, x in enumerate(signs.tolist()))
    return model, between(random, 0.003, 0.3) * field


def spins(random: np.random.Generator, tally: Tally) -> None:
    """An RBM, trained a little or well, at times before its field is reversed."""
    if random.random() < 0.6:
        space = nk.hilbert.Spin(0.5, 10)
        sampler = nk.sampler.MetropolisLocal(space, n_chains=32)
    else:
        space, graph = nk.hilbert.Spin(0.5, 10, total_sz=0), nk.graph.Chain(10)
        sampler = nk.sampler.MetropolisExchange(
            space, graph=graph, d_max=5, n_chains=32
        )
    model, field = spin_model(random, space)
    rbm, seed = (
        nk.models.RBM(param_dtype=pick(random, float, complex)),
        int(random.integers(100)),
    )
    state = nk.vqs.MCState(sampler, rbm, n_samples=512, seed=seed, sampler_seed=seed)
    driver = irl.driver.VMC_IRL(model + field, variational_state=state)
    driver.run(pick(random, 3, 10, 30), show_progress=False, audit=False)
    operator = model + pick(random, 1, -1) * field
    psi, matrix = vector_of(state, np.asarray(space.all_states())), operator.to_dense()
    energy, exact = np.vdot(psi, matrix @ psi).real, np.linalg.eigvalsh(matrix)
    spread = np.linalg.norm(matrix @ psi - energy * psi)
    wishes = {"target_error": spread / 20 + 1e-3, "show_progress": False}
    found = irl.refine(state, operator, 60, seed=seed, **wishes)
    judge_refined(tally, found, energy, exact[0], ROUNDING * np.ptp(exact))


CHECKS = {
    "Backflows on lattices": (lattices, 40),
    "Backflows on molecules": (molecules, 15),
    "Pinned momenta and irreps": (pins, 25),
    "Pinned total spins": (total_spins, 30),
    "Two backflows": (states, 15),
    "Resumed backflows": (resumed, 15),
    "`refine` on spins": (spins, 60),
}
