"""Spectra beside their references, with the training in the time.

python examples/benchmarks/spectral_lines.py heisenberg 4 [SEED]   # or 6
python examples/benchmarks/spectral_lines.py edge 8                # or 5
python examples/benchmarks/spectral_lines.py picture [SECONDS]     # writes hubbard.png
python examples/benchmarks/spectral_lines.py water
python examples/benchmarks/spectral_lines.py fci N2                # or NH2
"""

import sys
import time
from functools import partial

import netket as nk
import numpy as np
from pyscf import cc, fci, gto, scf

import netket_irl as irl
from netket_irl.chemistry.molecule import system_of

EV = 27.211386245988
QUIET = {"show_progress": False}
# The first pole and its weight by Lanczos, at momenta in units of pi / 2.
MAGNONS = {
    (1, 0): (2.4341, 0.0853),
    (2, 0): (2.7102, 0.1609),
    (2, 1): (2.3420, 0.2807),
    (2, 2): (0.5786, 1.4555),
}
# From Sandvik's quantum Monte Carlo, arXiv:2601.20189.
INVERSE_MOMENT = 8.58386
# Differences of the energies of Dagotto et al., PRB 45, 10741.
EDGES = {8: -1.67836, 5: 0.50847}
# Marie and Loos, QUESTDB, at the FCI limit, in eV.
WATER = "O 0 0 0; H 0.9591 0 0; H -0.2373 0.9293 0"
IONISATIONS = 12.309, 14.636, 18.950, 27.062, 27.084, 28.731
MOLECULES = {
    "N2": ("N 0 0 0; N 0 0 1.098", {"active_space": (10, 12)}),
    "NH2": ("N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63", {"spin": 1, "frozen_core": True}),
}
BEGAN = time.monotonic()


def left_of(seconds: float) -> float:
    return BEGAN + seconds - time.monotonic()


def heisenberg(length: int, seed: int = 0) -> None:
    graph = nk.graph.Square(length)
    space = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=0)
    operator = 0.25 * nk.operator.Heisenberg(space, graph)
    sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=256)
    model = nk.models.RBMSymm(
        graph.translation_group(), alpha=2, use_visible_bias=False
    )
    state = nk.vqs.MCState(sampler, model, n_samples=1024, seed=seed, sampler_seed=seed)
    irl.driver.VMC_IRL(operator, variational_state=state).run(100, **QUIET)
    given = {"operator": operator, "graph": graph, "seed": seed}
    found = irl.spectrum(
        state, "spin", left_of(55 if length == 4 else 180), **given, **QUIET
    )
    if length == 6:
        own = found.peaks[21]
        print("First pole and weight, with errors", np.array(own)[:4, 0])
        print("M_-1", own.weights @ (1 / own.poles), "for", INVERSE_MOMENT)
        return
    for k, own in zip(np.rint(found.labels * 2 / np.pi), found.peaks):
        # The 4 x 4 lattice is a hypercube, in which (1, 1) is like (2, 0).
        star = tuple(sorted(np.minimum(k, 4 - k), reverse=True))
        if exact := MAGNONS.get((2, 0) if star == (1, 1) else star):
            misses = np.array([own.poles[0], own.weights[0]]) / exact - 1
            print(
                k, np.array(own)[:4, 0].round(4), f"{misses[0]:+.1%} {misses[1]:+.1%}"
            )


def hubbard(length: int, count: int, seconds: float) -> irl.Result:
    graph, numbers = nk.graph.Square(length), {"n_fermions_per_spin": (count, count)}
    space = nk.hilbert.SpinOrbitalFermions(length**2, s=1 / 2, **numbers)
    operator = nk.operator.FermiHubbardJax(space, graph, t=1.0, U=8.0)
    return irl.solve(operator, graph=graph, model="backflow", max_time=seconds)


def edge(count: int) -> None:
    found = irl.spectrum(hubbard(4, count, 90), "removal", 60, **QUIET)
    print(
        found, f"\nLowest pole {min(x[0] for x in found.poles):.4f} for", EDGES[count]
    )


def picture(seconds: int = 1780) -> None:
    result = hubbard(8, 32, seconds / 4)
    removal = irl.spectrum(result, "removal", left_of(seconds) / 2, **QUIET)
    addition = irl.spectrum(result, "addition", left_of(seconds), **QUIET)
    removal.plot("hubbard.png", addition)
    band = -2 * np.cos(removal.labels).sum(axis=1)
    exact = np.ones_like(band), band + 4, band**2 + 8 * band + 32
    for power, moment in enumerate(exact):
        found = sum(
            np.array([x.weights @ (s.sign * x.poles) ** power for x in s.peaks])
            for s in (removal, addition)
        )
        # The first moment passes through zero, so the second's root is its measure.
        misses = abs(found - moment) / exact[2] ** (power / 2)
        print(f"M_{power}: off by {misses.mean():.1%}, and at most {misses.max():.1%}")


def water() -> None:
    result = irl.solve(irl.Molecule(WATER, "6-31+G*", frozen_core=True))
    lines = irl.spectrum(result, "removal", left_of(115), **QUIET).lines()
    print(f"{-left_of(0):.0f} s before EOM-CCSD")
    field = scf.RHF(gto.M(atom=WATER, basis="6-31+G*", verbose=0)).run()
    others = EV * cc.CCSD(field, frozen=1).run().ipccsd(nroots=12)[0]
    for line, exact in zip(lines, IONISATIONS):
        print(
            "{pole_ev:.3f} +- {pole_ev_error:.3f}, {weight:.4f}".format(**line), exact
        )
    print("EOM-CCSD's lowest roots", others.round(3))


def beside_fci(name: str) -> None:
    """Each line beside the nearest of a like weight, from 14 roots in each irrep."""
    molecule = irl.Molecule(MOLECULES[name][0], "6-31g", **MOLECULES[name][1])
    result, system = irl.solve(molecule), system_of(molecule)
    n, numbers, labels = (
        molecule.n_orbitals,
        molecule.n_electrons,
        system.orbital_irreps,
    )
    solve = partial(
        fci.direct_spin1_symm.FCI().kernel,
        *(molecule.one_body, molecule.two_body, n),
        orbsym=np.array(labels),
    )
    energy, psi = solve(numbers, wfnsym=system.implied_irrep, tol=1e-11)
    for beta in range(1 + (numbers[0] != numbers[1])):
        species, exact = ("alpha", "beta")[beta], []
        found = irl.spectrum(result, "removal", 30, species=species, **QUIET)
        final = numbers[0] - 1 + beta, numbers[1] - beta
        remove = fci.addons.des_b if beta else fci.addons.des_a
        images = np.array([remove(psi, n, numbers, p).ravel() for p in range(n)])
        for irrep in {x ^ system.implied_irrep for x in labels}:
            roots = solve(final, wfnsym=irrep, nroots=14, tol=1e-7)
            for level, state in zip(*roots):
                exact.append(
                    (EV * (level - energy), sum((images @ state.ravel()) ** 2))
                )
        poles, weights = np.transpose(sorted(exact))
        print(species, *found.notes, "FCI:", poles[weights > 1e-4].round(3))
        for line in found.lines():
            pole, error, weight = line["pole_ev"], line["pole_ev_error"], line["weight"]
            k = np.where(weights > weight / 4, abs(poles - pole), np.inf).argmin()
            print(f"{pole:.4f} +- {error:.4f} for {poles[k]:.4f}, weight", end=" ")
            print(f"{weight:.4f} +- {line['weight_error']:.4f} for {weights[k]:.4f}")


if __name__ == "__main__":
    parts = {x.__name__: x for x in (heisenberg, edge, picture, water)} | {
        "fci": beside_fci
    }
    parts[sys.argv[1]](*(int(x) if x.isdecimal() else x for x in sys.argv[2:]))
    print(f"{-left_of(0):.0f} s in all")
