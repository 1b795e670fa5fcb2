"""The spinor backflow as a Flax module."""

from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import netket as nk
import numpy as np
import scipy.linalg

from netket_irl import archive
from netket_irl.arguments import require_size
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.spaces import fermion_space
from netket_irl.limits import require_memory
from netket_irl.mean_fields import Start, starts
from netket_irl.mean_fields.pairing import bordered, paired
from netket_irl.models.spinor.device import DeviceSpinor
from netket_irl.models.spinor.form import SpinorForm
from netket_irl.models.spinor.formula import Formula
from netket_irl.models.spinor.sites import SiteCouplings
from netket_irl.models.spinor.twin import SpinorTwin
from netket_irl.montecarlo.twins import TwinnedModel

# Hidden units: a vector of the kernel, or half where many sites have their own.
TIED_HIDDEN, OWN_HIDDEN = 32, 16
# The neighbours of an inner layer: 3 x 3 sites, so that a unit sees 5 x 5.
INNER_REACH = 9
# The Jastrow factor and the layer add order of their own, so a weak field trains best.
FIELD_SHARE = 0.25
# A start whose density matrix is this even in size has the lattice's symmetry.
EVEN_DENSITY = 1e-3
# More free entries in a lattice's orbitals bring more noise than gain. They can be tied
# if there are at most so many classes of pairs for each site, as on a cylinder.
MOST_FREE_ENTRIES, CLASSES_PER_SITE = 1024, 4
# A step's Jacobian of 256 samples in single precision, and a dozen copies.
BYTES_PER_PARAMETER = 1200


class SpinorBackflow(nn.Module, TwinnedModel):
    r"""One determinant or Pfaffian of all fermions, whose orbitals span both spins.

    .. math::
        f(x) = e^{J(x) + \sum_a w_a(x)} \det_{ab} \sum_r B_{ar}(x) \Phi_{r b}

    Each fermion :math:`a` mixes the rows :math:`r` of the sites near it. One hidden
    layer, which sees those sites, gives the amounts :math:`B` and a log weight
    :math:`w`. :math:`J` is quadratic in the sites' charge, spin and evenness. The state
    is a sum of :math:`f` over images of :math:`x`. Above half filling, holes take the
    fermions' place. A magnetic order starts across the axis of the spins, so that the
    Jastrow factor gives spin waves. Sites that a translation relates share their
    weights. Amplitudes are complex if the hopping or the orbitals are. Build it with
    :meth:`for_problem`.

    With pairing, :math:`\operatorname{Pf}(B F B^T)` takes the determinant's place, and
    is bordered by :math:`B \Phi` for any unpaired fermions.

    Example:
        >>> import netket as nk
        >>> space = nk.hilbert.SpinOrbitalFermions(6, s=0.5, n_fermions_per_spin=(3, 3))
        >>> ring = nk.operator.FermiHubbardJax(space, nk.graph.Chain(6), t=1.0, U=4.0)
        >>> SpinorBackflow.for_problem(ring, n_hidden=4).n_parameters
        151
    """

    hilbert: nk.hilbert.SpinOrbitalFermions
    form: SpinorForm

    @classmethod
    def for_problem(
        cls,
        problem: Any,
        graph: Any = None,
        *,
        orbitals: Any = None,
        n_hidden: int | None = None,
        own_weights: bool = False,
        free_orbitals: bool | None = None,
        pairing: Any = False,
        n_layers: int = 1,
    ) -> "SpinorBackflow":
        """A model whose weights are tied by the Hamiltonian's symmetries.

        Args:
            problem: A :class:`netket_irl.Molecule`, best in local orbitals, or a
                fermion operator that :func:`netket_irl.solve` takes. Its fermions may
                be spinless, and its hopping complex.
            graph: A NetKet lattice of the sites. With it, the sites of an open lattice
                share weights too.
            orbitals: Where :math:`\\Phi` starts, as ``[mode, fermion]``. By default a
                weakened mean field, with its order across the axis of the spins.
            n_hidden: By default 32, or 16 if more than two sites have own weights.
            own_weights: Whether every site adds weights of its own to the common ones.
                By default only sites that no translation relates do.
            free_orbitals: Whether every entry of :math:`\\Phi` is a parameter. By
                default it is, unless a lattice has translations, and the start keeps
                them or has over 1,024 entries. The same goes for :math:`F`.
            pairing: Whether it is a Pfaffian, which starts from the likeliest paired
                mean field of a lattice with two spins.
            n_layers: With 2, an inner layer feeds the hidden one.
        """
        sites = (
            problem
            if isinstance(problem, SiteCouplings)
            else SiteCouplings.of(problem, graph)
        )
        n, numbers = sites.n_sites, sites.n_fermions
        n_modes, count = n * len(numbers), sum(numbers)
        if n_layers not in (1, 2):
            raise InputError(f"n_layers must be 1 or 2, got {n_layers!r}.")
        # Holes are then fewer, so their determinant is cheaper.
        of_holes, paired_part = n_modes / 2 < count < n_modes, {}
        if pairing is not False:
            matrix, start = _paired_start(pairing, orbitals, sites, of_holes)
            n_paired = (n_modes - count if of_holes else count) - start.shape[1]
            paired_part = {"pairing": matrix, "n_paired": n_paired, "has_ramps": True}
            n_entries = start.size + matrix.size // 2
        else:
            if orbitals is None:
                lowest = starts(sites.source, numbers)[0].weakened(FIELD_SHARE)
                orbitals = across_the_axis(lowest.orbitals, usual_tilt(sites))
            start = _checked_orbitals(orbitals, (n_modes, count))
            start = scipy.linalg.null_space(start.T) if of_holes else start
            matrix, n_entries = start @ start.conj().T, start.size
        owners = sites.owners(np.arange(n) if own_weights else sites.site_classes)
        if n_hidden is None:
            n_hidden = TIED_HIDDEN if owners.max() < 2 else OWN_HIDDEN
        require_size("n_hidden", n_hidden)
        if free_orbitals is None:
            free_orbitals = not (
                _is_symmetric(matrix, sites) or _is_large(n_entries, sites)
            )
        neighbours = sites.neighbours()
        phases = sites.phases.conj() if of_holes else sites.phases
        values = {
            "start": start,
            "neighbours": neighbours,
            "phases": np.take_along_axis(phases, neighbours, axis=1),
            "pairs": sites.pair_classes,
            "owners": owners,
            "n_hidden": int(n_hidden),
            "free_orbitals": bool(free_orbitals),
            "images": np.arange(len(start))[None],
            "characters": np.ones(1),
            "of_holes": of_holes,
            **paired_part,
        }
        model = cls.from_dict(fermion_space(n, numbers), archive.shared(values))
        model = model.deepened(sites) if n_layers == 2 else model
        require_memory(
            BYTES_PER_PARAMETER * (1 + model.form.is_complex) * model.n_parameters,
            f"A backflow of {model.n_parameters:,} parameters",
            "Lower n_parameters or n_hidden.",
        )
        return model

    @nn.nowrap
    def deepened(self, sites: SiteCouplings) -> "SpinorBackflow":
        """With an inner layer, whose first parameters leave the state as it is.

        :meta private:
        """
        reach = min(sites.neighbours(INNER_REACH).shape[1], self.form.near.shape[1])
        return self.from_dict(self.hilbert, self.to_dict() | {"inner_reach": reach})

    @nn.nowrap
    def projected(self, permutations: Any, characters: Any) -> "SpinorBackflow":
        """The model ``sum_g conj(characters[g]) U_g psi``, with the same parameters.

        It is what ``nk.symmetry``'s projectors give, up to a factor. A call costs as
        many times more as there are characters other than 0.

        Args:
            permutations: A NetKet ``PermutationGroup`` of the sites or of the modes, or
                for each element where it takes each of them.
            characters: A row of its character table. Complex ones need complex
                `orbitals` or hopping. Their real part gives both signs of a momentum.
        """
        form, n = self.form, self.form.neighbours.shape[0]
        if isinstance(permutations, nk.utils.group.PermutationGroup):
            permutations = np.argsort(permutations.to_array())
        maps, factors = np.asarray(permutations), np.real_if_close(characters, 1e6)
        if maps.ndim == 2 and maps.shape[1] == n:
            maps = np.hstack([maps + first for first in range(0, len(form.site), n)])
        modes = np.arange(len(form.site))
        if maps.shape != (factors.size, len(modes)) or (np.sort(maps) != modes).any():
            raise InputError(
                f"projected needs permutations of the {n} sites or the {len(modes)} "
                f"modes, with one character each, but got the shapes {maps.shape} and "
                f"{factors.shape}."
            )
        is_used = abs(factors) > 1e-9
        if not is_used.any() or not np.isfinite(factors).all():
            raise InputError("The characters must be finite, and not all 0.")
        if np.iscomplexobj(factors) and not form.is_complex:
            raise UnsupportedError(
                "Complex characters need a complex model. Build it from complex "
                "orbitals, or take the characters' real part."
            )
        if form.of_holes:
            # The full lattice, in which the holes move, takes a permutation's sign.
            crossings = np.triu(maps[:, :, None] > maps[:, None]).sum(axis=(1, 2))
            factors = factors * (-1) ** crossings
        images = np.asarray(form.images)[:, np.argsort(maps[is_used])]
        products = np.outer(form.characters, factors[is_used].conj()).ravel()
        new = {"images": images.reshape(-1, len(modes)), "characters": products}
        return self.from_dict(self.hilbert, self.to_dict() | new)

    @nn.nowrap
    def to_dict(self) -> dict[str, Any]:
        """Plain values and arrays, from which :meth:`from_dict` rebuilds the model."""
        return self.form.to_dict()

    @classmethod
    def from_dict(cls, hilbert: Any, stored: Mapping[str, Any]) -> "SpinorBackflow":
        """The model that :meth:`to_dict` described."""
        return cls(hilbert, SpinorForm.of(stored))

    @property
    def n_parameters(self) -> int:
        """How many numbers the model stores."""
        return self.form.n_parameters

    @nn.nowrap
    def on_host(self, parameters: Mapping[str, Any]) -> SpinorTwin | None:
        """The same function in compiled code, if there is one.

        :meta private:
        """
        is_real = not any(np.iscomplexobj(x) for x in parameters.values())
        # A subclass may compute something else.
        is_own = type(self) is SpinorBackflow and is_real
        return SpinorTwin(self.form, parameters) if is_own else None

    @nn.nowrap
    def on_device(self, variables: Any) -> DeviceSpinor | None:
        """The same for an accelerator.

        :meta private:
        """
        is_real = not any(np.iscomplexobj(x) for x in variables["params"].values())
        is_own = type(self) is SpinorBackflow and is_real
        return DeviceSpinor.of(self.form, variables["params"]) if is_own else None

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """``log psi``, which is complex."""
        parameters = {
            name: self.param(
                name, lambda key, s=size: s * jax.random.normal(key, s.shape)
            )
            for name, size in self.form.first_spreads.items()
        }
        given = self.form.layers(parameters), np.asarray(self.form.characters)
        logs = Formula(self.form).log_psi(*given, x.reshape(-1, x.shape[-1]))
        return logs.reshape(x.shape[:-1])


def across_the_axis(orbitals: tuple[np.ndarray, ...], tilt: float = 0.0) -> np.ndarray:
    """``[mode, fermion]``, from each spin's orbitals, with z turned to x, less `tilt`.

    A Jastrow factor in the spins along z then gives spin waves, and removes the higher
    total spins. For an order along z it can do neither.
    """
    if len(orbitals) == 1:
        return orbitals[0]
    return _turn(len(orbitals[0]), tilt) @ scipy.linalg.block_diag(*orbitals)


def usual_tilt(sites: SiteCouplings) -> float:
    """An outer field along the axis holds the order there."""
    return np.pi / 2 if sites.spin_field.any() else 0.0


def _turn(n_sites: int, tilt: float = 0.0) -> np.ndarray:
    lean = np.tan(np.pi / 4 - tilt / 2) if tilt else 1
    return np.kron([[1, -lean], [lean, 1]], np.eye(n_sites)) / (1 + lean**2) ** 0.5


def _paired_start(
    pairing: Any, orbitals: Any, sites: SiteCouplings, of_holes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The pairing and the unpaired orbitals, across the axis."""
    if orbitals is not None or not (pairing is True or isinstance(pairing, Start)):
        raise InputError("pairing must be True or False, and takes no orbitals.")
    if pairing is True:
        found = starts(sites.source, sites.n_fermions) if sites.is_lattice else []
        pairing = next(
            paired(found, FIELD_SHARE, sites.exact(sites.translations)), None
        )
    if pairing is None:
        raise UnsupportedError(
            "Pairing needs a lattice of hopping and a repulsion between densities, "
            "with fermions and empty sites of both spins. Leave pairing out."
        )
    pairs, unpaired = bordered(pairing, of_holes)
    turn = _turn(n := sites.n_sites, tilt := usual_tilt(sites))
    half = turn[:, :n] @ pairs @ turn[:, n:].T
    return half - half.T, across_the_axis(unpaired, tilt)


def _checked_orbitals(given: Any, shape: tuple[int, int]) -> np.ndarray:
    matrix = np.asarray(given)
    is_sound = matrix.dtype.kind in "biufc" and np.isfinite(matrix).all()
    if (
        matrix.shape != shape
        or not is_sound
        or np.linalg.matrix_rank(matrix) < shape[1]
    ):
        raise InputError(
            f"orbitals must be finite, independent columns of shape {shape}, but are "
            f"{matrix.dtype} {matrix.shape}."
        )
    return np.linalg.qr(matrix)[0]


def _is_large(n_entries: int, sites: SiteCouplings) -> bool:
    is_regular = sites.pair_classes.max() < CLASSES_PER_SITE * sites.n_sites
    can_tie = sites.is_lattice and len(sites.translations) > 1 and is_regular
    return bool(can_tie and n_entries > MOST_FREE_ENTRIES)


def _is_symmetric(matrix: np.ndarray, sites: SiteCouplings) -> bool:
    """Whether a lattice's symmetries keep the sizes of a density or pairing matrix."""
    n, labels = sites.n_sites, sites.pair_classes
    sizes = abs(matrix[:n]).reshape(n, -1, n).sum(axis=1)
    means = np.bincount(labels.ravel(), sizes.ravel()) / np.bincount(labels.ravel())
    is_lattice = sites.site_classes.max() < 2 < n and not sites.spin_field.any()
    return bool(is_lattice and abs(sizes - means[labels]).max() < EVEN_DENSITY)
