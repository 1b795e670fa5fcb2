"""The backflow model as a Flax module."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from netket.utils import HashableArray

from netket_irl import archive
from netket_irl.arguments import require_size
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.hamiltonian.from_netket import as_system
from netket_irl.hamiltonian.operator import space_of
from netket_irl.limits import require_memory
from netket_irl.models.arnn.outputs import drawn_weights
from netket_irl.models.backflow.form import Form
from netket_irl.models.backflow.neighbours import links_of, neighbours_of
from netket_irl.models.backflow.start import lowest_field

# Hidden units for each orbital; more gain little for their cost.
N_HIDDEN = 12
# The spread of a hidden unit's input, at which it bends but is not yet flat.
INPUT_SPREAD = 0.5
# The first backflow, on orbitals of norm 1: no amplitude is 0, and the start is kept.
FIRST_BACKFLOW = 0.01
# Later determinants start this far from the first, so that their gradients differ.
DETERMINANT_SPREAD = 0.1
# A step holds about a dozen copies: trials and its history.
BYTES_PER_PARAMETER = 100


class FermionicBackflow(nn.Module):
    r"""Determinants whose orbitals depend on the configuration, with a Jastrow factor.

    .. math::
        f(x) = e^{J(x)} \sum_d e^{w_d(x)} \det A^\alpha_d(x) \det A^\beta_d(x)

    The matrices are the occupied rows of :math:`(1 + B(x)) \Phi`. Each orbital has one
    small hidden layer, which sees the orbitals near it, and gives its row of :math:`B`
    and its part of :math:`w`. :math:`J` is quadratic in all of the occupations and the
    double occupations. With a spin parity :math:`p`, the state is
    :math:`f(\alpha, \beta) + p f(\beta, \alpha)`. Amplitudes are real. An orbital's
    neighbours are those most strongly linked to it, as many as hold about 12 electrons.

    Attributes:
        hilbert: Spin-1/2 fermions, with a fixed number of each spin.
        n_hidden: The hidden units of each orbital.
        n_determinants: The terms of the sum.
        spin_parity: +1 keeps even total spins only, -1 odd ones, and 0 all. It needs
            equally many fermions of each spin, and doubles the cost.
        orbitals: Where :math:`\Phi` starts: ``[orbital, electron]``, with the columns
            of the first spin block first. By default they are random.
        links: ``[orbital, orbital]``, such as a lattice's hopping matrix. Its sizes say
            which orbitals are near each other, and that makes training far quicker. By
            default all are equally near.

    Example:
        >>> import netket as nk
        >>> space = nk.hilbert.SpinOrbitalFermions(4, s=0.5, n_fermions_per_spin=(2, 2))
        >>> FermionicBackflow(space, n_hidden=8).n_parameters
        1065
    """

    hilbert: nk.hilbert.SpinOrbitalFermions
    n_hidden: int = N_HIDDEN
    n_determinants: int = 1
    spin_parity: int = 0
    orbitals: Any = None
    links: Any = None

    def __post_init__(self) -> None:
        n, numbers = _sizes_of(self.hilbert)
        self.orbitals = _checked_matrix("orbitals", self.orbitals, (n, sum(numbers)))
        self.links = _checked_matrix("links", self.links, (n, n))
        super().__post_init__()
        _ = self.form

    @classmethod
    def for_molecule(
        cls,
        molecule: Any,
        n_parameters: int | None = None,
        *,
        n_determinants: int = 1,
        spin_parity: int | None = None,
    ) -> "FermionicBackflow":
        """A model that starts from a mean field of the molecule's integrals.

        That field breaks the spin symmetry if it is then lower. The search is short,
        and can miss a lattice's magnetic order, which :class:`SpinorBackflow` finds.

        Args:
            molecule: A :class:`netket_irl.Molecule`, best in local orbitals, or a
                fermion operator of NetKet's that :func:`netket_irl.solve` takes.
            n_parameters: An upper bound on the size, which sets the hidden units.
            n_determinants: The terms of the sum.
            spin_parity: By default +1 for equally many electrons of each spin, unless
                the mean field of a triplet is lower; otherwise 0.
        """
        system = as_system(molecule)
        fix = "Use FermionicARNN, or leave the pin out; spin sets the least total spin."
        system.refuse_pin("A backflow", fix)
        integrals, (n_alpha, n_beta) = system.integrals, system.n_electrons
        links = links_of(integrals, n_alpha + n_beta)
        model = cls(
            space_of(system), N_HIDDEN, n_determinants, spin_parity or 0, None, links
        )
        n_hidden = _units_within(model.form, n_parameters)
        _require_room(replace(model.form, n_hidden=n_hidden))
        field = lowest_field(integrals, (n_alpha, n_beta))
        if spin_parity is None:
            spin_parity = int(n_alpha == n_beta)
            if spin_parity and 0 < n_alpha < integrals.n_orbitals:
                triplet = lowest_field(integrals, (n_alpha + 1, n_beta - 1))
                spin_parity = int(field.energy <= triplet.energy)
        start = {"spin_parity": spin_parity, "orbitals": np.hstack(field.orbitals)}
        start |= {"n_hidden": n_hidden, "links": links}
        return model.clone(**archive.shared(start))

    def to_dict(self) -> dict[str, Any]:
        """Plain values and arrays, from which :meth:`from_dict` rebuilds the model."""
        form = self.form
        return {
            "n_hidden": form.n_hidden,
            "n_determinants": form.n_determinants,
            "spin_parity": form.spin_parity,
            "orbitals": None if self.orbitals is None else np.asarray(self.orbitals),
            "links": None if self.links is None else np.asarray(self.links),
        }

    @classmethod
    def from_dict(
        cls, hilbert: nk.hilbert.SpinOrbitalFermions, stored: Mapping[str, Any]
    ) -> "FermionicBackflow":
        """The model that :meth:`to_dict` described."""
        names = ("n_hidden", "n_determinants", "spin_parity", "orbitals", "links")
        return cls(hilbert, *(stored[name] for name in names))

    @property
    def form(self) -> Form:
        """:meta private:"""
        n, numbers = _sizes_of(self.hilbert)
        require_size("n_hidden", self.n_hidden)
        require_size("n_determinants", self.n_determinants)
        allowed: tuple[int, ...] = (-1, 0, 1) if numbers[0] == numbers[1] else (0,)
        if numbers[0] in (0, n):
            allowed = tuple(parity for parity in allowed if parity >= 0)
        if self.spin_parity not in allowed:
            raise InputError(
                f"With {numbers} fermions in {n} orbitals, spin_parity must be one of "
                f"{allowed}, got {self.spin_parity!r}."
            )
        sizes = map(int, (self.n_hidden, self.n_determinants, self.spin_parity))
        return Form(numbers, neighbours_of(n, sum(numbers), self.links), *sizes)

    @property
    def n_parameters(self) -> int:
        """How many numbers the model stores."""
        return self.form.n_parameters

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """``log psi``, whose imaginary part is 0 or pi."""
        form, first = self.form, {}
        if self.is_initializing():
            first = self._first_parameters(self.make_rng("params"))
        parameters = {
            name: self.param(
                name, lambda _, n=name, s=shape: first.get(n, jnp.zeros(s))
            )
            for name, shape in form.shapes.items()
        }
        return form.log_psi(parameters, x)

    @nn.nowrap
    def _first_parameters(self, key: jax.Array) -> dict[str, jax.Array]:
        form = self.form
        _require_room(form)
        means = {name: np.zeros(shape) for name, shape in form.shapes.items()}
        spreads = {name: np.zeros(shape) for name, shape in form.shapes.items()}
        entry = form.n_orbitals**-0.5
        spreads["common_hidden"][:] = INPUT_SPREAD / np.linalg.norm(form.seen_scales[0])
        spreads["common_output"][:] = (
            FIRST_BACKFLOW / form.unit_scale / form.n_hidden**0.5
        )
        spreads["orbitals"][:] = entry
        if self.orbitals is not None:
            means["orbitals"][:] = np.asarray(self.orbitals)
            spreads["orbitals"] *= DETERMINANT_SPREAD
            spreads["orbitals"][0] = 0
        return drawn_weights(key, means, spreads)


def _sizes_of(hilbert: Any) -> tuple[int, tuple[int, int]]:
    numbers: Any = getattr(hilbert, "n_fermions_per_spin", ())
    if len(numbers) != 2 or None in numbers:
        raise UnsupportedError(
            "A backflow needs SpinOrbitalFermions with s=1/2 and n_fermions_per_spin, "
            f"got {hilbert}."
        )
    return int(hilbert.n_orbitals), (int(numbers[0]), int(numbers[1]))


def _checked_matrix(name: str, given: Any, shape: tuple[int, int]) -> Any:
    if given is None:
        return None
    matrix = np.asarray(given)
    is_real = matrix.dtype.kind in "bfiu" and np.isfinite(matrix).all()
    if matrix.shape != shape or not is_real:
        raise InputError(
            f"{name} must be finite real numbers of shape {shape}, but are "
            f"{matrix.dtype} {matrix.shape}."
        )
    return (
        given
        if isinstance(given, HashableArray)
        else HashableArray(matrix.astype(float))
    )


def _require_room(form: Form) -> None:
    require_memory(
        BYTES_PER_PARAMETER * form.n_parameters,
        f"A backflow of {form.n_parameters:,} parameters",
        "Lower n_parameters, n_hidden or n_determinants.",
    )


def _units_within(form: Form, n_parameters: int | None) -> int:
    """The most hidden units that `n_parameters` allow."""
    if n_parameters is None:
        return form.n_hidden
    require_size("n_parameters", n_parameters)
    fixed, least = (replace(form, n_hidden=count).n_parameters for count in (0, 1))
    if n_parameters < least:
        raise InputError(
            f"A backflow for this problem needs n_parameters >= {least}, got "
            f"{n_parameters}."
        )
    return int((n_parameters - fixed) // (least - fixed))
