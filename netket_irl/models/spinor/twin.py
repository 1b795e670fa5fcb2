"""A spinor backflow with given parameters, evaluated and differentiated without JAX."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from netket_irl.errors import InputError
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.limits import require_memory
from netket_irl.models.spinor import kernel
from netket_irl.models.spinor.algebra import ROWS
from netket_irl.models.spinor.form import HIDDEN_SCALE, MIXING_SCALE, SpinorForm
from netket_irl.models.spinor.vectors import WIDTH
from netket_irl.montecarlo.twins import UpdatingTwin

# In one task of a thread, a few milliseconds of work: amplitudes, gradients, chains.
TASK, GRADIENT_TASK, CHAIN_TASK = 8192, 32, 32
CACHE_LINE = 64
# A chain's log amplitude is off by this much in fewer than one link of 10,000.
FALSE_RISE = 1.0


class SpinorTwin(UpdatingTwin):
    """What samplers and the sampled step use in place of the module, on a CPU.

    Amplitudes are in single precision, with relative errors of about 1e-5.
    """

    def __init__(self, form: SpinorForm, parameters: Mapping[str, Any]) -> None:
        self._form, self._plan = form, _plan_of(form)
        self._layers = form.layers({k: np.asarray(x) for k, x in parameters.items()})

    @cached_property
    def _output(self) -> np.ndarray:
        form, modes = self._form, self._plan.examples
        return self._layers.output[form.owner[modes]] * form.links[modes, None]

    def _by_kinds(self, weights: np.ndarray | None) -> np.ndarray:
        """An inner layer's, without those of absent neighbours."""
        present = self._form.present[self._plan.examples, : self._form.inner_reach]
        return present[:, :, None, None] * (0.0 if weights is None else weights)

    @cached_property
    def _tables(self) -> kernel.Tables:
        form, plan, layers = self._form, self._plan, self._layers
        present = form.present[plan.examples, :, None, None]
        output = np.pad(self._output, ((0, 0), (0, form.n_hidden % 2), (0, 0)))
        matrix = layers.orbitals
        if layers.pairing is not None:
            slots = np.pad(matrix, ((0, 0), (0, form.n_paired)))
            corner = np.zeros((form.n_carriers,) * 2)
            matrix = np.block([[layers.pairing, slots], [-slots.T, corner]])
        return plan.tables._replace(
            hidden=_padded(layers.hidden[form.owner[plan.examples]] * present, "f"),
            output=_padded(output, plan.single),
            embedding=_padded(self._by_kinds(layers.embedding), "f"),
            mixing=_padded(self._by_kinds(layers.mixing), "f"),
            orbitals=_padded(matrix, plan.single),
            jastrow=_padded(layers.jastrow, "f"),
        )

    def log_psi(
        self, configurations: Any, bases: np.ndarray | None = None
    ) -> np.ndarray:
        """Complex log amplitudes. They are quickest if near ones follow each other.

        `bases` gives for each the place of one that is near it, and likely.
        """
        x, plan, tables = self._checked(configurations[:]), self._plan, self._tables
        values, levels = np.empty(len(x), plan.double), np.empty(len(x))
        order, is_base = np.arange(len(x)), np.zeros(len(x), bool)
        if bases is not None:
            order = np.argsort(2 * bases + (bases != order), kind="stable")
            is_base = bases[order] == order

        def run(part: slice) -> None:
            flags = is_base[part].copy()
            flags[0] = True
            kernel.amplitudes(
                tables, plan.work(), x, order[part], flags, values, levels
            )

        threaded_map(run, chunks(len(x), TASK))
        if self._form.of_holes:
            values[self._form.is_negated(x)] *= -1
        with np.errstate(divide="ignore"):
            phases = np.angle(values) if self._form.is_complex else np.pi * (values < 0)
            return np.log(abs(values)) + levels + 1j * phases

    def walk(
        self, x: np.ndarray, swaps: np.ndarray, bars: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """As :func:`.kernel.walk`: the occupations, their logs, and the moves taken."""
        first, x, tables = np.asarray(x), self._checked(x), self._tables
        visited = np.empty((*bars.shape[:2], x.shape[1]), np.int8)
        logs, taken = np.empty(bars.shape[:2]), np.zeros(len(x), np.int64)

        def run(part: slice) -> None:
            given = (array[part] for array in (x, swaps, bars, visited, logs, taken))
            kernel.walk(tables, self._plan.work(), *given)

        threaded_map(run, chunks(len(x), CHAIN_TASK))
        visited = self._form.carriers(visited).view(np.int8)
        return *self._confirmed(first, visited, logs), taken

    def _confirmed(
        self, first: np.ndarray, visited: np.ndarray, logs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take back each link that ended where the updates' rounding led it.

        A projected state has exact zeros, and one sample there would ruin an energy.
        """

        def afresh(x: np.ndarray) -> np.ndarray:
            return self.log_psi(x, np.arange(len(x))).real

        true = afresh(visited.reshape(logs.size, -1)).reshape(logs.shape)
        for chain, link in np.argwhere(true < logs - FALSE_RISE):
            visited[chain, link] = visited[chain, link - 1] if link else first[chain]
            true[chain, link] = afresh(visited[chain, link, None])[0]
        return visited, true

    def gradients(self, configurations: np.ndarray) -> np.ndarray:
        """``[part, row, parameter]``: those of ``log psi`` by the flat parameters.

        The parts are the real one and, for complex amplitudes, the imaginary one.
        """
        x, form, plan = self._checked(configurations), self._form, self._plan
        shape = 1 + form.is_complex, len(x), form.n_parameters
        require_memory(
            4.0 * np.prod(shape), "The backflow's Jacobian", "Use fewer samples."
        )
        out, tables = np.empty(shape, np.float32), self._tables
        backward = _padded(self._output[:, 1:].swapaxes(1, 2), plan.single)
        unmixing = self._by_kinds(self._layers.mixing).swapaxes(2, 3)
        ties = plan.ties._replace(
            backward=backward, unmixing=_padded(unmixing, plan.single)
        )

        def run(part: slice) -> None:
            raw = np.zeros((len(x[part]), plan.ends[-1] + WIDTH), plan.single)
            kernel.gradients(tables, plan.work(), ties, x[part], raw)
            start = 0
            for leaf in self._by_leaves(*np.split(raw, plan.ends, axis=1)[:-1]):
                for target, values in zip(out, (np.real, np.imag)):
                    target[part, start : start + leaf.shape[1]] = values(leaf)
                start += leaf.shape[1]

        threaded_map(run, chunks(len(x), GRADIENT_TASK))
        return out

    def _by_leaves(self, *raw: np.ndarray) -> list[np.ndarray]:
        """From the gradients by the weights, through :meth:`.SpinorForm.layers`."""
        form, plan = self._form, self._plan
        hidden, output, jastrow, embedding, mixing, matrix = raw

        def split(x: np.ndarray) -> np.ndarray:
            return (
                np.stack([x, 1j * x], -1).reshape(len(x), -1) if form.is_complex else x
            )

        hidden *= HIDDEN_SCALE
        output *= form.output_scale
        jastrow *= np.tile(form.pair_scales, 3).astype(np.float32)
        leaves = {"own_hidden": hidden, "own_output": split(output)}
        for name, x in list(leaves.items()):
            by_owner = x.reshape(len(x), form.owner.max() + 1, -1)
            leaves[name.removeprefix("own_")] = by_owner.sum(axis=1)
        leaves |= {"jastrow": jastrow, "embedding": HIDDEN_SCALE * embedding}
        leaves["mixing"] = MIXING_SCALE * mixing
        matrix = matrix.reshape(len(matrix), len(form.site), -1)
        pairing, orbitals = (
            x.reshape(len(x), -1) for x in np.split(matrix, [plan.tables.first_slot], 2)
        )
        if form.free_orbitals:
            leaves["orbitals"] = split(form.orbital_scale * orbitals)
        elif orbitals.size:
            leaves["orbitals"] = split(orbitals @ plan.orbital_moves)
        if pairing.size:
            leaves["pairing"] = split(pairing @ plan.pairing_moves)
        return [leaves[name] for name in sorted(form.shapes)]

    def _checked(self, configurations: np.ndarray) -> np.ndarray:
        """A new array of the carriers. The kernel checks no bounds."""
        x, count = np.asarray(configurations), self._form.n_carriers
        n_modes = len(self._form.site)
        x = np.ascontiguousarray(self._form.carriers(x)).view(np.int8)
        if x.shape[1:] != (n_modes,) or (x.sum(axis=1, dtype=np.int16) != count).any():
            count = n_modes - count if self._form.of_holes else count
            raise InputError(
                f"This backflow takes {count} fermions in {n_modes} modes, but got "
                "others. Use a sampler and operators that keep their number."
            )
        return x


class _Plan:
    """What the kernel takes that does not depend on the parameters."""

    def __init__(self, form: SpinorForm) -> None:
        (n_modes, n_unpaired), (n, reach) = form.start.shape, form.neighbours.shape
        k, first_slot = form.n_carriers, 0 if form.pairing is None else n_modes
        self.single, self.double = ("F", "D") if form.is_complex else ("f", "d")
        keys = np.c_[form.owner, form.links.real, form.links.imag].round(7) + 0.0
        _, self.examples, kind = np.unique(keys, True, True, axis=0)
        watchers = np.zeros((n, n))
        watchers[form.near[:n], np.arange(n)[:, None]] = 1
        within = np.zeros((n, n))
        within[form.near[:n, : form.inner_reach], np.arange(n)[:, None]] = 1
        watchers = (watchers + within @ within > 0) + kernel.SEEN_WITHIN * within
        widths = form.n_hidden, reach + 1, first_slot + k, n
        units, amounts, row, sites = map(_whole, widths)
        height, side = (n_modes + k, 2 * k) if first_slot else (n_modes, k)
        # Products run over by up to a group of rows, and transposes by a vector.
        tall, square = (_whole(side) + ROWS) * row, (side + ROWS) * _whole(side)
        self._members = [
            *[("q", max(2 * n, 2 * kernel.MOST_MOVES) + 1)] * 11,
            *[("f", x) for x in (3 * sites, 6 * kernel.MOST_MOVES, sites, sites)],
            *[("f", x) for x in (n_modes * WIDTH * bool(form.inner_reach), k * units)],
            *[(self.single, x) for x in (k, k * amounts, (height + ROWS) * row, tall)],
            *[(self.single, x) for x in (square, tall + amounts + units)],
            (self.single, max(tall, (n_modes + ROWS) * k)),
            (self.double, 4),
        ]
        sizes = [np.dtype(code).itemsize * size for code, size in self._members]
        self._starts = np.cumsum([0, *(size + -size % CACHE_LINE for size in sizes)])
        members: list[Any] = [
            *(np.array(x, np.int64, order="C") for x in (form.near, kind)),
            *[None] * 6,
            _padded(watchers, "f"),
            np.array(np.asarray(form.images), np.int64, order="C"),
            np.array(np.asarray(form.characters), self.double),
            *(n, n_modes, k, form.images.shape[0], reach, form.inner_reach),
            *(form.n_hidden + form.n_hidden % 2, bool(form.has_ramps)),
            *(n_unpaired, first_slot, height),
            *(units, amounts, row, sites),
            int(self._starts[-1]),
        ]
        self.tables = kernel.Tables(*members)
        n_owners, n_pairs = int(form.owner.max()) + 1, len(form.pair_scales)
        layers = 4 * reach * form.n_hidden, (1 + form.n_hidden) * (reach + 1)
        inner = form.inner_reach * kernel.N_INNER
        lengths = [n_owners * x for x in layers] + [3 * n_pairs, 4 * inner]
        lengths += [inner * form.n_hidden, n_modes * (first_slot + n_unpaired)]
        self.ends = np.cumsum(lengths).tolist()
        self.ties = kernel.Ties(
            form.owner.astype(np.int64),
            np.array(form.present, "f", order="C"),
            np.array(form.links[:, :-1], self.single, order="C"),
            None,
            None,
            np.array(np.asarray(form.pairs), np.int64, order="C"),
            form.n_hidden,
            n_pairs,
            *self.ends[:-1],
        )
        if n_unpaired and not form.free_orbitals:
            self.orbital_moves = form.orbital_moves.T.astype(self.single)
        if first_slot:
            labels, factors = map(np.ravel, form.pairing_moves)
            entries = factors.astype(self.single), (np.arange(len(labels)), labels)
            self.pairing_moves = scipy.sparse.csr_array(entries)

    def work(self) -> kernel.Work:
        """For one thread. The arrays are the first image's, and the others follow."""
        raw = _aligned((self.tables.n_images * self.tables.image_bytes,), "B")
        places = zip(self._starts, self._starts[1:], self._members)
        return kernel.Work(*(raw[a:b].view(code) for a, b, (code, _) in places))


_plan_of = lru_cache(maxsize=16)(_Plan)


def _whole(size: int) -> int:
    return size + -size % WIDTH


def _aligned(shape: tuple[int, ...], code: str) -> np.ndarray:
    """Zeros whose vectors do not straddle cache lines."""
    size = int(np.prod(shape)) * np.dtype(code).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % CACHE_LINE :][:size].view(code).reshape(shape)


def _padded(array: np.ndarray, code: str) -> np.ndarray:
    padded = _aligned((*array.shape[:-1], _whole(array.shape[-1])), code)
    padded[..., : array.shape[-1]] = array
    return padded
