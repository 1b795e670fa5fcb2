"""Poles and weights, their broadened function, and their forms of output."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from netket_irl.arguments import checked_positive
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.files import PathLike, save_figure
from netket_irl.spectra.peaks import EV_PER_HARTREE, Peaks, in_words, joined

# A table has at most so many lines, each with this share of the strongest one's weight.
MOST_ROWS, FAINT = 40, 1e-4
RULES = "weights against <O+ O>", "first moments against <O+ (H - E) O>"


class Spectrum:
    """For each label's operator ``O``, poles ``E_n - E_0`` and weights ``|<n|O|0>|^2``.

    The elastic line ``n = 0`` is left out. Call it for the broadened function, and
    print it for its lines and sum rules.

    Attributes:
        probe: Its name, or ``"operators"``.
        labels: Cartesian momenta as rows, sites, orbitals, axes, or places in the list.
        poles: For each label an array, in rising order and in the operator's units.
        poles_error: Their errors: the noise, and the biases of the state and the basis.
        weights: For each label an array. A fermion's are for one spin.
        weights_error: Their errors.
        resolved: For each label, which poles are lines. Any other stands for many
            levels about its error away, and serves only for curves and moments.
        sum_rules: For each that was checked, ``[from the poles or directly, label]``.
        notes: How it was found.
    """

    def __init__(
        self,
        probe: str,
        labels: np.ndarray,
        peaks: list[Peaks],
        sum_rules: dict[str, np.ndarray],
        notes: tuple[str, ...],
        lattice: Any,
        is_molecular: bool,
    ) -> None:
        self.probe, self.labels, self.peaks = probe, labels, peaks
        self.poles, self.poles_error, *others = map(list, zip(*peaks))
        self.weights, self.weights_error, self.resolved = others
        self.sum_rules, self.notes = sum_rules, notes
        self.lattice, self.is_molecular = lattice, is_molecular

    @property
    def sign(self) -> int:
        """A pole's weight lies at this times the pole: -1 for removal, and else 1."""
        return -1 if self.probe == "removal" else 1

    def __call__(self, omega: Any, eta: float = 0.1) -> np.ndarray:
        """``[label, omega]``: ``-Im sum(weight / (omega + i eta - pole)) / pi``.

        Removal has ``+ pole``. Both arguments are in the operator's units.
        """
        eta = checked_positive("eta", eta, "an energy")
        if np.asarray(omega).dtype.kind not in "iuf":
            raise InputError(f"omega must hold real energies, got {omega!r}.")
        return np.array(
            [x.broadened(self.sign * np.asarray(omega), eta) for x in self.peaks]
        )

    @property
    def oscillator_strengths(self) -> list[np.ndarray]:
        """The dipole's ``2/3 pole weight`` for each axis. A line's is their sum."""
        return [self._strengths(x)[0] for x in self.peaks]

    @property
    def oscillator_strengths_error(self) -> list[np.ndarray]:
        """Their errors."""
        return [self._strengths(x)[1] for x in self.peaks]

    def _strengths(self, x: Peaks) -> tuple[np.ndarray, np.ndarray]:
        if self.probe != "dipole":
            raise UnsupportedError("Only a 'dipole' spectrum has oscillator strengths.")
        return x.strengths

    def lines(self) -> list[dict[str, Any]]:
        """The resolved poles in rising order, each with its strongest label.

        Unless the labels are momenta, a level that several share sums their weights.
        """
        return sorted(self._lines(), key=lambda line: line["pole"])

    def _lines(self) -> Iterator[dict[str, Any]]:
        parts = [x.only(x.resolved) for x in self.peaks]
        for own in np.arange(len(parts)).reshape(len(parts) if self.lattice else 1, -1):
            every = joined(parts[i] for i in own)
            shares = np.zeros((len(own), len(every.poles)))
            for share, x in zip(shares, (parts[i] for i in own)):
                share[
                    np.searchsorted(every.poles[1:] + every.poles[:-1], 2 * x.poles)
                ] = x.weights
            columns = {"label": self.labels[own[shares.argmax(axis=0)]]}
            columns |= zip(("pole", "pole_error", "weight", "weight_error"), every)
            if self.is_molecular:
                columns["pole_ev"] = EV_PER_HARTREE * every.poles
                columns["pole_ev_error"] = EV_PER_HARTREE * every.poles_error
            if self.probe == "dipole":
                names = "oscillator_strength", "oscillator_strength_error"
                columns |= zip(names, self._strengths(every))
            for row in zip(*(x.tolist() for x in columns.values())):
                yield dict(zip(columns, row))

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with the :meth:`lines`."""
        arrays = {k: [x.tolist() for x in getattr(self, k)] for k in Peaks._fields}
        if self.is_molecular:
            arrays["poles_ev"] = [(EV_PER_HARTREE * x).tolist() for x in self.poles]
        return arrays | {
            "probe": self.probe,
            "labels": self.labels.tolist(),
            "lines": self.lines(),
            "sum_rules": {name: x.tolist() for name, x in self.sum_rules.items()},
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        lines, total = self.lines(), sum(map(np.sum, self.weights)) or 1
        top = max((x["weight"] for x in lines), default=0)
        shown = [x for x in lines if x["weight"] > FAINT * top]
        floor = min(sorted(x["weight"] for x in shown)[-MOST_ROWS:], default=0)
        shown = [x for x in shown if x["weight"] >= floor][:MOST_ROWS]
        columns = {"pole_ev": "pole (eV)"} if self.is_molecular else {"pole": "pole"}
        columns["weight"] = "weight"
        if self.probe == "dipole":
            columns["oscillator_strength"] = "oscillator strength"
        rows = ["".join(f"{x:>24}" for x in columns.values()) + "  label"] * bool(shown)
        for x in shown:
            pairs = ((x[k], x[k + "_error"]) for k in columns)
            cells = (f"{v:.5f}" + f" +- {e:.1e}" * bool(e) for v, e in pairs)
            rows.append(
                "".join(f"{c:>24}" for c in cells) + f"  {in_words(x['label'])}"
            )
        share = sum(x["weight"] for x in lines) / total
        rows.append(
            f"{self.probe.capitalize()}: {len(shown)} of {len(lines)} lines are shown. "
            f"Lines hold {share:.1%} of the weight, and the rest is not resolved."
        )
        for name, (found, direct) in self.sum_rules.items():
            miss = abs(found - direct).max() / (abs(direct).max() or 1)
            rows.append(f"Sum rule, {name}: off by at most {miss:.1e} of the largest.")
        return "\n".join([*rows, *self.notes])

    def plot(
        self, path: PathLike, *others: "Spectrum", eta: float | None = None
    ) -> None:
        """Write a .png, .pdf or .svg: a map along the zone, or sticks and a curve.

        `others` are added, as addition is to removal for ``A(k, omega)``. Each pole is
        a Gaussian as wide as its error and `eta`, which is in the operator's units.
        """
        from netket_irl.spectra.plots import spectrum_figure

        if not all(
            isinstance(x, Spectrum) and np.array_equal(x.labels, self.labels)
            for x in others
        ):
            raise InputError("Only spectra with the same labels share a plot.")
        if eta is not None:
            eta = checked_positive("eta", eta, "an energy")
        save_figure(spectrum_figure([self, *others], eta), path)
