"""The spinor backflow on an accelerator, in single precision.

A move changes the rows of the fermions near it. With the orbitals times the inverse of
a reference's matrix, its amplitude is the determinant of those rows and columns alone.
All are padded to one rank, and any that is larger is evaluated afresh. So is
every Pfaffian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from netket_irl.models.spinor.form import Layers, SpinorForm
from netket_irl.models.spinor.formula import Formula, first, times
from netket_irl.models.spinor.kernel import LARGEST_RATIO
from netket_irl.montecarlo import devices
from netket_irl.montecarlo.amplitudes import ModelAmplitudes
from netket_irl.montecarlo.twins import Twin

# The rank holds the fermions near a bond, with so many of their spreads to spare.
SPARE = 2.5
# An update from a reference with a larger entry would lose half of its digits.
LARGEST_ENTRY = 1e3
# A chain's next moves that are tried at once, since most are refused.
WINDOW = 4
# The terms that are updated at once, and the references or fresh terms, for each
# configuration of a block.
UPDATED, AFRESH = 2, 1 / 16
# The collection of variables that holds an `Apart`.
APART = "netket_irl apart"


class Apart(NamedTuple):
    """What differs among the entrants of a race, which so share their compiled code."""

    orbitals: Any
    moves: Any  # from the parameters of tied orbitals to those of free ones, or None
    characters: Any


class Reference(NamedTuple):
    """A term from which others are updated."""

    sign: Any
    log: Any
    rest: Any = None  # the log without the Jastrow factor
    weights: Any = None  # [fermion]: its log weight
    solved: Any = None  # [fermion, mode]: the orbitals times the inverse


@dataclass(frozen=True)
class SingleSpinor(Formula):
    """An apply function, whose variables hold what :func:`_parted` takes out."""

    def __call__(self, variables: Any, x: jax.Array) -> jax.Array:
        return self.log_psi(self.layers(variables), variables[APART].characters, x)

    def layers(self, variables: Any) -> Layers:
        """In single precision."""
        parameters, start = dict(variables["params"]), variables[APART]
        if start.moves is not None:
            change = parameters["orbitals"].ravel() @ start.moves
            parameters["orbitals"] = change.reshape(self.form.shapes["orbitals"])
        layers = self.form.layers(parameters)
        layers = layers._replace(orbitals=layers.orbitals + start.orbitals)
        return jax.tree.map(_single, layers)

    @cached_property
    def watchers(self) -> np.ndarray:
        """``[site, site]``: whether the second sees the first."""
        n = self.n_sites
        is_near = self.form.near[:n] == np.arange(n)[:, None, None]
        inner = is_near[..., : self.form.inner_reach].any(axis=2)
        return is_near.any(axis=2) | inner @ inner

    @cached_property
    def rank(self) -> int:
        """That of an update, in whole eights."""
        form, count = self.form, self.form.n_carriers
        other = form.near[: self.n_sites, :2][:, -1]
        touched = (self.watchers | self.watchers[other]).sum(axis=1).max()
        usual = count * touched / self.n_sites
        return min(8 * int(np.ceil((usual + SPARE * usual**0.5 / 2) / 8)), count)

    def reference(self, layers: Layers, filled: Any, image: Any) -> Reference:
        """Its `rest` is NaN if it is too near to singular."""
        if layers.pairing is not None:
            return Reference(*self.term(layers, filled, image))
        mixing, weights, jastrow = self.parts(layers, filled, image)
        matrix = mixing @ layers.orbitals
        sign, rest = times(jnp.linalg.slogdet(matrix), weights.sum())
        solved = (layers.orbitals @ jnp.linalg.inv(matrix)).T
        return Reference(sign, rest + jastrow, _if_sound(rest, solved), weights, solved)

    def updated(
        self, layers: Layers, known: Reference, at: Any, old: Any, new: Any, image: Any
    ) -> Reference:
        """From ``known[at]``, which is that of `old`. Its log is NaN if it is too far.

        The compiler leaves out the new inverse wherever only the term is used.
        """
        state, n = self.state(new, image), self.n_sites
        differs = (state != self.state(old, image))[:n].astype(np.float32)
        is_near = differs @ self.watchers.astype(np.float32) > 0
        touched = is_near[jnp.asarray(self.images % n)[image]]
        before, after = (jnp.cumsum(x, dtype=np.int32) - 1 for x in (old, new))
        columns = before[first(old & touched, self.rank)]
        chosen, count = first(new & touched, self.rank), (new & touched).sum()
        mixing, weights = self.mixing(layers, state, chosen, image)
        is_used, picked = jnp.arange(self.rank) < count, known.solved[at, columns]
        unit = np.eye(self.rank, dtype=np.float32)
        square = jnp.where(is_used & is_used[:, None], mixing @ picked.T, unit)
        sign, ratio = jnp.linalg.slogdet(square)
        # Laplace's sign, from the places of the changed rows before and after.
        passed = ((before * old + after * new) * touched).sum(dtype=np.int32)
        rise = jnp.where(is_used, weights - known.weights[at, columns], 0).sum()
        sign *= known.sign[at] * (1 - 2 * (passed % 2))
        sign, rest = times((sign, ratio), rise)
        rest = jnp.where(count > self.rank, jnp.nan, rest + known.rest[at])
        log = rest + self.jastrow(layers, state)

        # Woodbury's formula, with each changed row in the place of an old one.
        is_column = is_used[:, None] & (
            columns[:, None] == jnp.arange(len(known.weights[at]))
        )
        rows = jnp.where(is_used[:, None], mixing @ known.solved[at].T - is_column, 0)
        solved = known.solved[at] - (jnp.linalg.inv(square) @ rows).T @ picked
        turn = jnp.cumsum(new & touched, dtype=np.int32) - 1
        modes = first(new, len(solved))
        source = jnp.where(touched, columns[turn], before)[modes]
        weights = jnp.where(
            touched[modes], weights[turn[modes]], known.weights[at, source]
        )
        is_sound = abs(ratio) < np.log(LARGEST_RATIO)
        return Reference(
            sign, log, _if_sound(rest, solved, is_sound), weights, solved[source]
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceSpinor(ModelAmplitudes, Twin):
    """What samplers, rows and steps use in place of the module, on an accelerator."""

    rounding = Twin.rounding

    @classmethod
    def of(cls, form: SpinorForm, parameters: Any) -> "DeviceSpinor":
        """Its blocks have yet to be sized."""
        apply, start = _parted(form)
        return cls(apply, {"params": parameters, APART: start})

    @property
    def characters(self) -> jax.Array:
        """The factor on each image."""
        return self.variables[APART].characters

    def along(self, targets: jax.Array, is_wanted: jax.Array) -> jax.Array:
        filled = self.apply.form.carriers(targets)
        with jax.default_matmul_precision("highest"):
            wanted = is_wanted[:, 0].repeat(len(self.apply.images))
            known = self._references(filled[:, 0], wanted)
            return self._from(
                known, filled[:, 0], filled, is_wanted, self._size(UPDATED)
            )

    def walk(
        self, x: np.ndarray, swaps: np.ndarray, bars: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        size, parts = min(self.block, len(x)), []
        for filled, *moves in zip(*(devices.blocks(a, size) for a in (x, swaps, bars))):
            filled, links = self.apply.form.carriers(filled), []
            for link in range(bars.shape[1]):
                links.append(_link(self, filled, *(a[:, link] for a in moves)))
                filled = links[-1][0]
            parts.append([np.stack(a, axis=1) for a in zip(*jax.device_get(links))])
        visited, logs, taken = (np.concatenate(a)[: len(x)] for a in zip(*parts))
        return self.apply.form.carriers(visited).view(np.int8), logs, taken.sum(axis=1)

    def _size(self, share: float) -> int:
        return max(int(share * self.block * len(self.apply.images)), 1)

    def _references(self, filled: Any, is_wanted: Any, known: Any = None) -> Reference:
        """For each configuration its images in turn. Unwanted ones stay as `known`."""
        model, count = self.apply, len(self.apply.images)
        layers = model.layers(self.variables)

        @jax.vmap
        def made(at: jax.Array) -> Reference:
            return model.reference(layers, filled[at // count], at % count)

        if known is None:
            shapes = jax.eval_shape(made, jnp.arange(len(is_wanted)))
            known = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return devices.packed(made, is_wanted, self._size(AFRESH), known)

    def _updates(self, known: Reference, old: Any, new: Any) -> Callable:
        """From flat places in ``[row, slot, image]`` to their references."""
        layers = self.apply.layers(self.variables)
        shape = *new.shape[:2], len(self.apply.images)

        @jax.vmap
        def updated(at: jax.Array) -> Reference:
            row, slot, image = jnp.unravel_index(at, shape)
            given = row * shape[2] + image, old[row], new[row, slot], image
            return self.apply.updated(layers, known, *given)

        return updated

    def _from(
        self, known: Reference, old: Any, new: Any, is_wanted: Any, size: int
    ) -> jax.Array:
        """``log psi`` on ``new[row, slot]``, which lies near ``old[row]``."""
        model, shape = self.apply, (*is_wanted.shape, len(self.apply.images))
        layers, updated = model.layers(self.variables), self._updates(known, old, new)

        @jax.vmap
        def afresh(at: jax.Array) -> tuple:
            row, slot, image = jnp.unravel_index(at, shape)
            return model.term(layers, new[row, slot], image)

        wanted = is_wanted.ravel().repeat(shape[2])
        signs = jnp.zeros(len(wanted), known.sign.dtype)
        terms = signs, jnp.full(len(wanted), -jnp.inf, np.float32)
        if known.solved is not None:
            terms = devices.packed(lambda at: updated(at)[:2], wanted, size, terms)
            wanted, size = jnp.isnan(terms[1]), self._size(AFRESH)
        terms = devices.packed(afresh, wanted, size, terms)
        return model.summed(self.characters, new, *(x.reshape(shape) for x in terms))


@jax.jit
@jax.default_matmul_precision("highest")
def _link(psi: DeviceSpinor, filled: Any, swaps: Any, bars: Any) -> tuple:
    """Each chain goes through its own moves at its own pace."""
    (n_chains, n_steps), chains = bars.shape, jnp.arange(len(filled))[:, None]

    n_images = len(psi.apply.images)

    def logs_of(known: Reference, filled: jax.Array) -> jax.Array:
        terms = (part.reshape(n_chains, -1) for part in known[:2])
        return psi.apply.summed(psi.characters, filled, *terms).real

    def advance(carried: tuple) -> tuple:
        filled, known, done, taken = carried
        steps = done[:, None] + jnp.arange(WINDOW)
        modes = swaps[chains, steps].reshape(n_chains, WINDOW, 2, 2)
        ends = filled[chains[..., None, None], modes]
        is_move = (ends[..., 0] != ends[..., 1]) & (steps < n_steps)[..., None]
        flips = (modes[..., None] == jnp.arange(filled.shape[1])).any(axis=3)
        new = filled[:, None] ^ (flips & is_move[..., None]).any(axis=2)
        old = logs_of(known, filled)[:, None]
        rise = (
            psi._from(
                known, filled, new, is_move.any(axis=2), 2 * n_chains * n_images
            ).real
            - old
        )
        # A chain on a zero of the state takes any move, until it has left.
        is_taken = is_move.any(axis=2) & (
            (old == -jnp.inf) | (rise > bars[chains, steps])
        )
        first, has_moved = jnp.argmax(is_taken, axis=1), is_taken.any(axis=1)
        moved = jnp.where(has_moved[:, None], new[chains[:, 0], first], filled)
        wanted, size = has_moved.repeat(n_images), -(-n_chains * n_images // 2)
        if known.solved is not None:
            updates = psi._updates(known, filled, moved[:, None])
            known = devices.packed(updates, wanted, size, known)
            wanted &= jnp.isnan(known.rest)
        filled, known = moved, psi._references(moved, wanted, known)
        return (
            filled,
            known,
            done + jnp.where(has_moved, first + 1, WINDOW),
            taken + has_moved,
        )

    zeros = jnp.zeros(n_chains, int)
    start = (
        filled,
        psi._references(filled, jnp.ones(n_chains * n_images, bool)),
        zeros,
        zeros,
    )
    filled, known, _, taken = jax.lax.while_loop(
        lambda carried: (carried[2] < n_steps).any(), advance, start
    )
    return filled, logs_of(known, filled), taken


@lru_cache(maxsize=16)
def _parted(form: SpinorForm) -> tuple[SingleSpinor, Apart]:
    """A determinant's form gets free orbitals that start at 0."""
    orbitals, moves, number = 0.0, None, complex if form.is_complex else float
    bare: dict[str, Any] = {"characters": np.ones(form.characters.shape, number)}
    if form.pairing is None:
        orbitals = np.asarray(form.start)  # type: ignore[assignment]
        bare |= {"start": np.zeros(form.start.shape, number), "free_orbitals": True}
        if not form.free_orbitals:
            moves = form.orbital_moves.astype(number) / form.orbital_scale
            if form.is_complex:
                moves = np.stack([moves, 1j * moves], 1).reshape(2 * len(moves), -1)
            moves = moves.view(float)
    apart = Apart(orbitals, moves, _single(np.asarray(form.characters)))
    return SingleSpinor(SpinorForm.of(form.to_dict() | bare)), jax.device_put(apart)


def _if_sound(rest: Any, solved: Any, is_sound: Any = True) -> jax.Array:
    return jnp.where(is_sound & (abs(solved) < LARGEST_ENTRY).all(), rest, jnp.nan)


def _single(array: Any) -> Any:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
