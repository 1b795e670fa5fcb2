"""What a result tells of its caller's orbitals: correlations and entanglement."""

from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl.errors import UnsupportedError
from netket_irl.files import PathLike, save_figure
from netket_irl.properties.base import Properties
from netket_irl.properties.correlations import (
    StructureFactor,
    has_positions,
    structure_factor,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Analysis(Properties):
    """A part of ``Result``."""

    def spin_correlations(self) -> np.ndarray:
        """``<S_p . S_q>`` between the caller's sites or orbitals. It sums to ``<S^2>``.

        A backflow on its caller's sites takes ``state.n_samples`` fresh samples for
        its correlations, and at least 4,096.
        """
        return self._fixed.correlations.of("spin").mean(axis=0)

    def spin_correlations_error(self) -> np.ndarray:
        """The errors of :meth:`spin_correlations`, meant as :meth:`rdm1_error` is."""
        bias = self._bias(Analysis, lambda x: x.spin_correlations())
        return self._fixed.correlations.error_of("spin") + bias

    def charge_correlations(self, *, connected: bool = True) -> np.ndarray:
        """``<n_p n_q> - <n_p><n_q>``, or unless `connected` the first term alone."""
        return self._fixed.correlations.of("charge", connected).mean(axis=0)

    def charge_correlations_error(self, *, connected: bool = True) -> np.ndarray:
        """The errors of :meth:`charge_correlations`, meant as :meth:`rdm1_error` is."""
        bias = self._bias(
            Analysis,
            lambda x: x.charge_correlations(connected=connected),
            not connected,
        )
        return self._fixed.correlations.error_of("charge", connected) + bias

    def structure_factor(self, kind: str, momenta: Any = None) -> StructureFactor:
        """``sum_pq exp(i k (r_p - r_q)) C[p, q] / n``, with the graph's positions.

        Args:
            kind: ``"spin"``, or ``"charge"`` for the connected correlations.
            momenta: Rows of Cartesian components. By default the lattice's own, one
                for each of its cells.

        Returns:
            A named tuple of the arrays ``momenta``, ``values`` and ``errors``.
        """
        if not has_positions(graph := self._fixed.system.graph):
            raise UnsupportedError(
                "A structure factor needs the sites' positions. Give solve a graph "
                "that is a nk.graph.Lattice, such as nk.graph.Square(4)."
            )

        def of(result: Analysis) -> StructureFactor:
            estimates = result._fixed.correlations.of(kind)
            return structure_factor(estimates, graph, momenta)

        found, bias = (
            of(self),
            self._bias(Analysis, lambda x: of(x).values, kind == "spin"),
        )
        return found._replace(errors=found.errors + bias)

    def plot_correlations(self, path: PathLike | None = None) -> "Figure":
        """The correlations as a Matplotlib figure, which is saved if a `path` is given.

        With a graph's positions it shows them by distance, and their structure factors.
        """
        from netket_irl.properties import plots

        kinds = ("spin", "charge") if self._fixed.state.hilbert.spin else ("charge",)
        estimates = {kind: self._fixed.correlations.of(kind) for kind in kinds}
        figure = plots.correlation_figure(estimates, self._fixed.system.graph)
        if path is not None:
            save_figure(figure, path)
        return figure

    def orbital_entropies(self) -> np.ndarray:
        """The von Neumann entropy of each of the caller's orbitals, from 0 to ln 4."""
        return self._fixed.entanglement.entropies[0].copy()

    def orbital_entropies_error(self) -> np.ndarray:
        """The errors of :meth:`orbital_entropies`, meant as :meth:`rdm1_error` is."""
        bias = self._bias(Analysis, lambda x: x.orbital_entropies(), is_linear=False)
        return self._fixed.entanglement.entropies[1] + bias

    def mutual_information(self) -> np.ndarray:
        """``s_p + s_q - s_pq``, and 0 on the diagonal. Some programs give half of it.

        A backflow that was trained in other orbitals lists every determinant for this,
        if they fit. Solve ``molecule.with_orbitals("local")`` to have it sampled.
        """
        return self._fixed.entanglement.information[0].copy()

    def mutual_information_error(self) -> np.ndarray:
        """The errors of :meth:`mutual_information`, meant as :meth:`rdm1_error` is."""
        bias = self._bias(Analysis, lambda x: x.mutual_information(), is_linear=False)
        return self._fixed.entanglement.information[1] + bias

    def plot_entanglement(self, path: PathLike | None = None) -> "Figure":
        """The entropies and the mutual information, saved if a `path` is given."""
        from netket_irl.properties import plots

        found = self._fixed.entanglement
        figure = plots.entanglement_figure(*found.entropies, found.information[0])
        if path is not None:
            save_figure(figure, path)
        return figure
