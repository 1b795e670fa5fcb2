"""The search over kinds of order, and the starts that it gives."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from netket_irl.errors import InputError
from netket_irl.fock.integrals import Integrals
from netket_irl.hamiltonian.lattice import LatticeModel
from netket_irl.mean_fields.descent import (
    MAX_STEPS,
    Relaxation,
    restricted_filling,
    symmetric_densities,
)
from netket_irl.mean_fields.field import MeanField, field_of, spectra
from netket_irl.mean_fields.guesses import charge_guesses, shaken, spin_guesses
from netket_irl.mean_fields.names import RESTRICTED, Namer

# Steps that every guess gets, and then the more promising half.
FIRST_STEPS, SECOND_STEPS = 10, 25
# Of the hopping. It mixes the levels near the Fermi surface, and few others.
STIRRING = 0.1
# So much of a field is kept beside its smooth part, to choose among equal levels.
TIE_BREAK = 0.02


class Start(NamedTuple):
    """A determinant from which to train.

    Attributes:
        name: Its order, as read from its moments and charges.
        energy: Its ``<H>``.
        fock: ``[spin, p, q]``, the field whose lowest orbitals it fills. Any order of
            the spins is along z.
        orbitals: For each spin the occupied ones, as ``[orbital, fermion]``.
        symmetric: ``[p, q]``, the field without the order.
        field: What gives a determinant's energy.
        gap: ``[p, q]``, a field that pairs opposite spins, if it has one. The energy
            and the orbitals are then those without it.
    """

    name: str
    energy: float
    fock: np.ndarray
    orbitals: tuple[np.ndarray, ...]
    symmetric: np.ndarray
    field: MeanField
    gap: np.ndarray | None = None

    @property
    def n_fermions(self) -> tuple[int, ...]:
        """Those of each spin."""
        return tuple(part.shape[1] for part in self.orbitals)

    @property
    def n_opposed(self) -> int:
        """About how many of the fewer spins share no orbital with the others."""
        first, last = self.orbitals[0], self.orbitals[-1]
        shared = np.linalg.norm(first.conj().T @ last) ** 2
        return round(min(first.shape[1], last.shape[1]) - shared)

    def weakened(self, share: float) -> "Start":
        """The same order, with this share of the field that breaks the symmetry."""
        if not 0 <= share <= 1:
            raise InputError(f"share must be from 0 to 1, got {share}.")
        plain = self.symmetric + self.field.splitting
        return self.filling(self.fock + (1 - share) * (plain - self.fock))

    def smoothed(self) -> "Start":
        """With only the strongest wave of its field on the spins, if it has one.

        A mean field pins each hole of a doped lattice, and training is slow to free it.
        """
        field, plain = self.field, self.symmetric + self.field.splitting
        order = self.fock - plain
        moments = np.diag(order[0] - order[-1]).real / 2
        if abs(moments).max() < TIE_BREAK * field.scale:
            return self
        shells = field.waves(field.superexchange(field.one_body))
        wave = max((x @ (moments @ x) for x in shells), key=np.linalg.norm)
        smooth = np.array([np.diag(wave), -np.diag(wave)])
        if abs(order - smooth).max() < TIE_BREAK * field.scale:
            return self
        fock = plain + smooth + TIE_BREAK * (order - smooth)
        return self.filling(fock)._replace(name=f"smoothed {self.name}")

    def stirred(self, rng: np.random.Generator, is_complex: bool) -> "Start":
        """With a weak random field, which leaves it a part in every symmetry sector."""
        noise = rng.normal(size=(*self.fock.shape, 2)) @ [1, 1j if is_complex else 0]
        noise = (noise + noise.conj().swapaxes(1, 2)) / self.field.n**0.5
        return self.filling(self.fock + STIRRING * self.field.scale * noise)

    def promoted(self) -> "Start":
        """With one fermion moved from the highest filled orbital to the next."""
        orbitals, vectors = list(self.orbitals), spectra(self.fock)[1]
        for spin, filled in enumerate(orbitals):
            if 0 < (count := filled.shape[1]) < len(filled):
                orbitals[spin] = vectors[spin][:, [*range(count - 1), count]]
                break
        densities = np.array([part @ part.conj().T for part in orbitals])
        energy = self.field.energy(densities, self.field.fock(densities))
        return self._replace(energy=energy, orbitals=tuple(orbitals))

    def filling(self, fock: np.ndarray) -> "Start":
        """With the lowest orbitals of another field."""
        new = self.field.fill(fock, self.n_fermions)
        return self._replace(energy=new.energy, fock=fock, orbitals=new.orbitals)


def starts(
    problem: Integrals | LatticeModel,
    n_fermions: Sequence[int],
    count: int = 4,
    seed: int = 0,
) -> list[Start]:
    """The lowest collinear mean field found of each kind of order, lowest first.

    The one named "restricted" is always among them, and no other is above it. The
    others are "staggered", "striped", "diagonally striped", "centres opposed",
    "high-spin", "polarised", "ferromagnetic domains" or "irregular" by their moments,
    "unrestricted" if these lie on no orbital, and without moments "paired",
    "charge-ordered" or "bond-ordered". "paired" is a crystal of doubly occupied
    sites, and no BCS state.

    Args:
        problem: The Hamiltonian. Order is sought on its orbitals, so they are best
            local. Their sequence does not matter.
        n_fermions: ``(n_alpha, n_beta)``, or ``(n,)`` without spin.
        count: At most how many to give, with the restricted one.
        seed: Of the random guesses, which matter on doped or frustrated lattices.
    """
    field = _checked(problem, n_fermions, count)
    numbers, rng = tuple(map(int, n_fermions)), np.random.default_rng(seed)
    symmetric = symmetric_densities(field, numbers)
    plain = restricted_filling(field, numbers, symmetric, rng)
    name_of = Namer(field, symmetric)

    def leaders(descents: list[Relaxation]) -> dict[str, Relaxation]:
        """The lowest of each kind; of equal ones the first, whatever the rounding."""
        kinds: dict[str, Relaxation] = {}
        for new in descents:
            old = kinds.setdefault(name := name_of(new.best.densities), new)
            if new.best.energy < old.best.energy - 10 * field.tolerance:
                kinds[name] = new
        return kinds

    def raced(guesses: list[np.ndarray]) -> list[Relaxation]:
        running = [Relaxation(field, numbers, x).advance(FIRST_STEPS) for x in guesses]
        lowest = sorted(running, key=_energy)[: (len(running) + 1) // 2]
        kept = [*lowest, *leaders(running).values()]
        return [x.advance(SECOND_STEPS) for x in running if x in kept]

    # Many random guesses where they are cheap, which is also where they win.
    n_random = int(np.clip(24 * (48 / field.n) ** 2, 2, 24))
    found = raced(
        [*spin_guesses(field, numbers, rng), *charge_guesses(field, symmetric, rng)]
    )
    found += raced([shaken(symmetric, 0.35, rng) for _ in range(n_random)])
    for size in (0.3, 0.2, 0.1):
        lowest = min(found, key=_energy).best.densities
        found += raced([shaken(lowest, size, rng) for _ in range(n_random // 3)])
    finished = [x.advance(MAX_STEPS) for x in leaders(found).values()]
    # One that changed its kind meanwhile has left its place to the next.
    finished += [
        x.advance(MAX_STEPS) for x in leaders(found).values() if x not in finished
    ]

    kinds = {name: descent.best for name, descent in leaders(finished).items()}
    rival, apart = kinds.pop(RESTRICTED, plain), 100 * field.tolerance
    plain = rival if rival.energy < plain.energy - apart else plain
    listed = [Start(RESTRICTED, *plain[:3], plain.fock.mean(axis=0), field)]
    reference = field.fock(symmetric).mean(axis=0)
    for name, x in sorted(kinds.items(), key=lambda item: item[1].energy):
        # Images under a symmetry of the orbitals can earn different names.
        new = all(abs(x.energy - start.energy) > apart for start in listed)
        if new and x.energy < plain.energy and len(listed) < count:
            listed.insert(
                -1, Start(name, x.energy, x.fock, x.orbitals, reference, field)
            )
    return listed


def _energy(descent: Relaxation) -> float:
    return descent.best.energy


def _checked(
    problem: Integrals | LatticeModel, n_fermions: Sequence[int], count: int
) -> MeanField:
    if not isinstance(problem, Integrals | LatticeModel):
        raise InputError(
            f"Give Integrals or a LatticeModel, got {type(problem).__name__}."
        )
    field = field_of(problem)
    if np.shape(n_fermions) not in ((1,), (2,)) or not all(
        isinstance(k, Integral) and 0 <= int(k) <= field.n for k in n_fermions
    ):
        raise InputError(
            "n_fermions must be (n_alpha, n_beta), or (n,) without spin, each from 0 "
            f"to {field.n}, got {n_fermions}."
        )
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be a whole number of at least 1, got {count}.")
    return field
