"""The energies that ``refine`` finds, and the distance that follows from them."""

import math
from dataclasses import dataclass, field
from typing import Any

import netket as nk

from netket_irl.refinement.bound import Bound

# Each end of the distance allows for so many standard errors.
ALLOWANCE = 3.0
NAMES = {"network": "Network", "lanczos": "Lanczos step", "fixed_node": "Fixed node"}
DOUBTED = "the audit has not passed the network"


@dataclass(frozen=True, repr=False)
class Observed:
    """An operator's values, each as NetKet's ``Stats`` or ``None``.

    Attributes:
        network: ``<psi|O|psi>``, with its sampling error.
        projected: The estimate of the ground state's. Its error includes the bias that
            is known. Without a projection it is the Lanczos state's, to first order.
        note: How `projected` was found, or why it is missing.
        is_exact: Whether `projected` is the ground state's within its noise.
    """

    network: nk.stats.Stats | None = None
    projected: nk.stats.Stats | None = None
    note: str = ""
    is_exact: bool = False

    def __repr__(self) -> str:
        known = {k: x for k, x in vars(self).items() if isinstance(x, nk.stats.Stats)}
        values = ", ".join(f"{name} {_written(x)}" for name, x in known.items())
        return f"{values or 'none'} ({self.note})"


@dataclass(frozen=True, repr=False)
class Refined:
    """A network's energy, two lower ones, and how far it lies above the ground state.

    Each energy is NetKet's ``Stats``, or ``None`` if it could not be had. None of them
    lies below the ground state's by more than its noise. Print it for a table.

    Attributes:
        network: ``<psi|H|psi>``, with the variance.
        lanczos: That of the lowest state in the span of ``psi`` and ``H psi``, or for
            a ``FullSumState`` after further steps.
        fixed_node: That of a projection which keeps the network's signs or phases.
        is_exact: Whether `fixed_node` is the ground-state energy: it met no sign
            problem, had settled, and walkers from unrelated starts found nothing lower.
        distance: The least and the most by which `network` lies above the ground
            state. The most is unknown, and infinite, unless `has_exact_distance`: a
            network near an excited state gains little, however high it lies.
        has_exact_distance: Whether both ends come from the ground-state energy.
        notes: By an energy's name, why it is missing or what it is.
        obs: By name, the ``network`` and ``projected`` values of the operators that
            were given, with a ``note`` on how they were found.
    """

    network: nk.stats.Stats | None = None
    lanczos: nk.stats.Stats | None = None
    fixed_node: nk.stats.Stats | None = None
    is_exact: bool = False
    distance: tuple[float, float] | None = None
    has_exact_distance: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    obs: dict[str, Observed] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        plain = _plain(self)
        if plain.pop("obs"):
            plain["obs"] = {name: _plain(x) for name, x in self.obs.items()}
        ends = [x if x < math.inf else None for x in self.distance or ()]
        plain["distance"] = ends or None
        return plain

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> "Refined":
        """:meta private:"""
        obs = {k: Observed(**_with_stats(x)) for k, x in plain.get("obs", {}).items()}
        ends = [math.inf if x is None else x for x in plain["distance"] or ()]
        # Older files hold a guess at the most.
        if ends and not plain["has_exact_distance"]:
            ends[1] = math.inf
        distance = tuple(ends) or None
        fields: dict[str, Any] = _with_stats(plain) | {"distance": distance, "obs": obs}
        return cls(**fields)

    def is_within(self, accuracy: float) -> bool | None:
        """Whether the distance is surely within an accuracy, or surely not.

        :meta private:
        """
        least, most = self.distance or (0.0, math.inf)
        if least > accuracy:
            return False
        return True if self.has_exact_distance and most <= accuracy else None

    def rows(self, unit: str = "") -> list[tuple[str, str]]:
        """:meta private:"""
        rows = []
        for name, title in NAMES.items():
            stats, note = getattr(self, name), self.notes.get(name)
            if stats is None:
                rows.append((title, f"none: {note}"))
            else:
                rows.append((title, _written(stats) + unit + f" ({note})" * bool(note)))
        words = "unknown"
        if self.distance:
            least, most = self.distance
            above = f"{unit} above the ground state"
            words = f"at least {least:.3g}{above}; the most is unknown"
            if self.has_exact_distance:
                ends = dict.fromkeys([f"{least:.3g}", f"{most:.3g}"])
                words = " to ".join(ends) + above
        observed = [(str(name), repr(x)) for name, x in self.obs.items()]
        return [*rows, ("Distance", words), *observed]

    def __repr__(self) -> str:
        lines = [f"{title:<13} {words}" for title, words in self.rows()]
        sector = "The ground state is the lowest one with the network's symmetries."
        return "\n".join([*lines, sector])


def refined_of(
    network: nk.stats.Stats,
    lanczos: Bound | str,
    fixed_node: Bound | str,
    n_steps: int = 1,
    note: str = "",
) -> Refined:
    """A string stands for a missing bound, and says why. `note` is the audit's."""
    bounds, notes = {}, {"network": note} if note else {}
    if note and isinstance(fixed_node, Bound) and not fixed_node.doubt:
        fixed_node = fixed_node._replace(doubt=DOUBTED)
    if isinstance(lanczos, Bound) and isinstance(fixed_node, Bound):
        noise = ALLOWANCE * math.hypot(lanczos.error, fixed_node.error)
        noise += 1e-9 * abs(lanczos.energy)
        if not fixed_node.doubt and lanczos.energy < fixed_node.energy - noise:
            fixed_node = fixed_node._replace(doubt="the Lanczos step went lower")
    for name, found in (("lanczos", lanczos), ("fixed_node", fixed_node)):
        if isinstance(found, str):
            notes[name] = found
            continue
        bounds[name] = found
        if not found.doubt:
            notes[name] = "the ground state's energy"
        elif name == "fixed_node":
            notes[name] = f"an upper bound: {found.doubt}"
        else:
            notes[name] = "an upper bound"
    if n_steps > 1:
        notes["lanczos"] += f", after {n_steps} steps"
    exact = [x for x in bounds.values() if not x.doubt]
    gains = [_gain(network, x) for x in exact or bounds.values()]
    distance = None
    if gains:
        least = max(gain - ALLOWANCE * error for gain, error in gains)
        gain, error = max(gains, key=lambda pair: pair[0] - pair[1])
        most = gain + ALLOWANCE * error if exact else math.inf
        distance = max(least, 0.0), max(most, 0.0)
    stats = {k: nk.stats.Stats(x.energy, x.error) for k, x in bounds.items()}
    return Refined(
        network,
        stats.get("lanczos"),
        stats.get("fixed_node"),
        isinstance(fixed_node, Bound) and not fixed_node.doubt,
        distance,
        bool(exact),
        notes,
    )


def _plain(found: Refined | Observed) -> dict[str, Any]:
    plain = dict(vars(found))
    for name, stats in vars(found).items():
        if isinstance(stats, nk.stats.Stats):
            known = stats.mean, stats.error_of_mean, stats.variance
            pairs = zip(("mean", "error_of_mean", "variance"), known)
            plain[name] = {k: x for k, x in pairs if not math.isnan(x)}
    return plain


def _with_stats(plain: dict[str, Any]) -> dict[str, Any]:
    names = plain.keys() & {*NAMES, "projected"}
    return plain | {k: plain[k] and nk.stats.Stats(**plain[k]) for k in names}


def _gain(network: nk.stats.Stats, bound: Bound) -> tuple[float, float]:
    """The fall from the network's energy to a bound, and its error."""
    gain, error = float(network.mean.real) - bound.energy, bound.gain_error
    if error is None:
        error = math.hypot(network.error_of_mean, bound.error)
    return gain, error


def _written(stats: nk.stats.Stats) -> str:
    """To two digits of the error."""
    if not (error := stats.error_of_mean):
        return f"{stats.mean:.10f}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 10)
    return f"{stats.mean:.{digits}f} +- {error:.{digits}f}"
