"""What a result tells of its caller's orbitals: correlations and entanglement."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl.errors import InputError, UnsupportedError
from netket_irl.files import PathLike, save_figure
from netket_irl.properties.base import Properties
from netket_irl.properties.correlations import (
    StructureFactor,
    has_positions,
    plane_waves,
)
from netket_irl.properties.estimates import Estimates
from netket_irl.properties.pairs import ON_SITE, form_factor
from netket_irl.properties.symmetry import NEUTRAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The doubt of an entropy, over that of a density matrix.
ENTROPY_DOUBT = 2


class Analysis(Properties):
    """A part of ``Result``."""

    def spin_correlations(self, *, raw: bool = False) -> np.ndarray:
        """``<S_p . S_q>`` between the caller's sites or orbitals. It sums to ``<S^2>``.

        A backflow on its caller's sites takes ``state.n_samples`` fresh samples for
        its correlations, and at least 4,096. `raw` is meant as in :meth:`rdm1`.
        """
        return self._estimates("spin", raw).value

    def spin_correlations_error(self, *, raw: bool = False) -> np.ndarray:
        """The errors of :meth:`spin_correlations`, meant as :meth:`rdm1_error` is."""
        return self._error(lambda x: x._estimates("spin", raw))

    def charge_correlations(
        self, *, connected: bool = True, raw: bool = False
    ) -> np.ndarray:
        """``<n_p n_q> - <n_p><n_q>``, or unless `connected` the first term alone."""
        return self._fixed.correlations.charges(connected, raw).value

    def charge_correlations_error(
        self, *, connected: bool = True, raw: bool = False
    ) -> np.ndarray:
        """The errors of :meth:`charge_correlations`, meant as :meth:`rdm1_error` is."""
        return self._error(
            lambda x: x._fixed.correlations.charges(connected, raw), not connected
        )

    def pair_correlations(
        self, form: Any = ON_SITE, *, raw: bool = False
    ) -> np.ndarray:
        """``<D+_p D_q>`` of singlet pairs.

        ``D_p = sum_r f[p, r] (c_p,down c_r,up - c_p,up c_r,down) / 2``.

        Args:
            form: ``"on-site"`` for ``D_p = c_p,down c_p,up``. On the graph's nearest
                neighbours, ``"s"`` is ``f = 1`` and ``"d"`` is ``f = cos(2 angle)``,
                each times the sign of the hopping ``t``. Or give the matrix ``f``.
            raw: As in :meth:`rdm1`.
        """
        return self._estimates("pair", raw, form).value

    def pair_correlations_error(
        self, form: Any = ON_SITE, *, raw: bool = False
    ) -> np.ndarray:
        """The errors of :meth:`pair_correlations`, meant as :meth:`rdm1_error` is."""
        return self._error(lambda x: x._estimates("pair", raw, form))

    def structure_factor(
        self, kind: str, momenta: Any = None, *, form: Any = None, raw: bool = False
    ) -> StructureFactor:
        """``sum_pq exp(i k (r_p - r_q)) C[p, q] / n``, with the graph's positions.

        Args:
            kind: ``"spin"``, ``"pair"``, or ``"charge"`` for its connected part.
            momenta: Rows of Cartesian components. By default the lattice's own, one
                for each of its cells. With several sites in a cell, they are repeated
                in as many reciprocal cells as differ, up to four along an axis.
            form: The pairs' form factor, as in :meth:`pair_correlations`.
            raw: As in :meth:`rdm1`.

        Returns:
            A named tuple of the arrays ``momenta``, ``values`` and ``errors``.
        """
        if not has_positions(graph := self._fixed.system.graph):
            raise UnsupportedError(
                "A structure factor needs the sites' positions. Give solve a graph "
                "that is a nk.graph.Lattice, such as nk.graph.Square(4)."
            )
        momenta, waves = plane_waves(graph, momenta)

        def of(result: Analysis) -> Estimates:
            found = result._estimates(kind, raw, form)
            return found.map(lambda x: (x @ waves.conj() * waves).real.mean(axis=1))

        return StructureFactor(
            momenta, of(self).value, self._error(of, kind != "charge")
        )

    def plot_correlations(
        self, path: PathLike | None = None, *, form: Any = None, raw: bool = False
    ) -> "Figure":
        """The correlations as a Matplotlib figure, which is saved if a `path` is given.

        With a graph's positions it shows them by distance, and their structure factors.
        With a `form`, such as ``"on-site"`` or ``"d"``, it shows the pairs' too.
        """
        from netket_irl.properties import plots

        graph, panels = self._fixed.system.graph, {}
        kinds = ["spin", "charge"] if self._fixed.state.hilbert.spin else ["charge"]
        for kind in kinds + ["pair"] * (form is not None):
            given: dict[str, Any] = {
                "form": form if kind == "pair" else None,
                "raw": raw,
            }
            of: Callable = partial(Analysis._estimates, kind=kind, **given)
            factor = (
                self.structure_factor(kind, **given) if has_positions(graph) else None
            )
            panels[kind] = (
                of(self).value.real,
                self._error(of, kind != "charge"),
                factor,
            )
        figure = plots.correlation_figure(panels, graph)
        if path is not None:
            save_figure(figure, path)
        return figure

    def orbital_entropies(self, *, raw: bool = False) -> np.ndarray:
        """The von Neumann entropy of each of the caller's orbitals, from 0 to ln 4."""
        return self._averaged(self._fixed.entanglement.entropies[0], raw)

    def orbital_entropies_error(self, *, raw: bool = False) -> np.ndarray:
        """The errors of :meth:`orbital_entropies`, meant as :meth:`rdm1_error` is."""
        noise = self._fixed.entanglement.entropies[1]
        return self._entropy_error(noise, lambda x: x.orbital_entropies(raw=raw), raw)

    def mutual_information(self, *, raw: bool = False) -> np.ndarray:
        """``s_p + s_q - s_pq``, and 0 on the diagonal. Some programs give half of it.

        A backflow that was trained in other orbitals lists every determinant for this,
        if they fit. Solve ``molecule.with_orbitals("local")`` to have it sampled.
        """
        return self._averaged(self._fixed.entanglement.information[0], raw)

    def mutual_information_error(self, *, raw: bool = False) -> np.ndarray:
        """The errors of :meth:`mutual_information`, meant as :meth:`rdm1_error` is."""
        noise = self._fixed.entanglement.information[1]
        errors = self._entropy_error(
            noise, lambda x: x.mutual_information(raw=raw), raw
        )
        return errors * (1 - np.eye(len(errors)))

    def plot_entanglement(self, path: PathLike | None = None) -> "Figure":
        """The entropies and the mutual information, saved if a `path` is given."""
        from netket_irl.properties import plots

        entropies = self.orbital_entropies(), self.orbital_entropies_error()
        figure = plots.entanglement_figure(*entropies, self.mutual_information())
        if path is not None:
            save_figure(figure, path)
        return figure

    def _estimates(self, kind: str, raw: bool, form: Any = None) -> Estimates:
        correlations = self._fixed.correlations
        if kind == "pair":
            matrix = form_factor(ON_SITE if form is None else form, self._fixed.system)
            return correlations.pairs(matrix, raw)
        if kind not in ("spin", "charge"):
            raise InputError(
                f"The kind must be 'spin', 'charge' or 'pair', got {kind!r}."
            )
        if form is not None:
            raise InputError(f"Only pairs have a form, but the kind is {kind!r}.")
        is_spin = kind == "spin"
        return correlations.spins(raw) if is_spin else correlations.charges(True, raw)

    def _error(
        self, of: Callable[["Analysis"], Estimates], is_linear: bool = True
    ) -> np.ndarray:
        found = of(self)
        is_linear &= np.isrealobj(found.own)
        bias = self._bias(Analysis, lambda x: of(x).value, is_linear)
        return found.error + self._fixed.doubt + abs(bias)

    def _averaged(self, values: np.ndarray, raw: bool) -> np.ndarray:
        charges, symmetry = NEUTRAL[: values.ndim], self._fixed.symmetry
        return np.array(values if raw else symmetry.averaged(values, charges))

    def _entropy_error(self, noise: np.ndarray, of: Callable, raw: bool) -> np.ndarray:
        widening = 1 if raw else np.hypot(1, self._fixed.correlations.bias)
        bias = self._bias(Analysis, of, False) + ENTROPY_DOUBT * self._fixed.doubt
        return widening * self._averaged(noise, raw) + bias
