"""A trained molecular network, and what a chemist reads from it."""

from functools import cached_property
from typing import Any

import netket as nk
import numpy as np

from netket_irl import archive
from netket_irl.chemistry import linear
from netket_irl.chemistry.cutting import cut_of
from netket_irl.chemistry.molecule import Molecule, molecule_of
from netket_irl.chemistry.rotation import turned_to
from netket_irl.chemistry.states import irrep_of
from netket_irl.driver import VMC_IRL
from netket_irl.engines.saved import reopened
from netket_irl.engines.trained import Trained
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.files import PathLike
from netket_irl.fock import ci_array
from netket_irl.hamiltonian.system import LINEAR_PIN
from netket_irl.properties.analysis import Analysis
from netket_irl.properties.densities import Densities
from netket_irl.properties.fixed_state import FixedState, require_real_determinants
from netket_irl.properties.readout import Readout
from netket_irl.refinement.refined import Refined
from netket_irl.workflows.array_like import ArrayLike
from netket_irl.workflows.exports import Exports

# Every result's JSON has these keys. Those that its engine has no value for are null.
DETAILS = (
    "ritz_value",
    "sector_size",
    "set_size",
    "set_energy",
    "variance",
    "stop_reason",
)


class Result(Densities, Analysis, Exports, ArrayLike):
    """The properties of a molecular network, from its present parameters.

    The energy and ``<S^2>`` are those of the whole network. If the sector is too
    large to sum, the other properties are those of the network cut to its working
    set and renormalised, and :attr:`leak` is the weight that this leaves out. A
    backflow's properties all come from fresh samples, and have error bars. A lattice's
    are averaged and may be projected, unless they are asked for `raw`.

    A result also acts as PySCF's CI array of the whole network, where that fits in
    memory: ``numpy.asarray(result)``. The array and the density matrices are in the
    caller's orbitals, even if the network was trained in rotated ones. A result
    pickles, so a worker process can return it.

    Args:
        driver: A driver on a :class:`Molecule`'s Hamiltonian that takes tree steps,
            or whose ``MCState`` holds a ``FermionicBackflow``.

    Attributes:
        driver: Run it further, and the properties follow.
        molecule: The molecule, with the orbitals that the parameters refer to.

    Example:
        >>> import netket_irl as irl
        >>> result = irl.solve(irl.Molecule("Li 0 0 0; H 0 0 1.6"))
        >>> round(result.energy, 8), round(result.s2, 8), result.irrep
        (-7.88232438, 0.0, 'A1')
    """

    def __init__(self, driver: VMC_IRL) -> None:
        self._show(Trained(driver))

    def _show(self, trained: Trained) -> None:
        self._trained, self._system = trained, trained.system
        self.driver, self.molecule = trained.driver, self._tied(trained.molecule)

    def __repr__(self) -> str:
        error = f" +- {self.energy_error:.1e}" * bool(self.energy_error)
        status = "converged" if self.converged else "not converged"
        if (is_met := self.accuracy_met) is not None:
            status = f"accuracy {self.accuracy:g} {'met' if is_met else 'not met'}"
        if label := self.linear_label:
            status += f", {label}"
        return (
            f"Result(energy={self.energy:.10f}{error}{self._system.unit}, {status}, "
            f"model={self.model!r}, {self.state.n_parameters} parameters, "
            f"{self.molecule!r})"
        )

    def __copy__(self) -> "Result":
        return result_of(self._trained)

    def __reduce__(self) -> tuple:
        if self.model is None:
            raise UnsupportedError(
                "Only a Result with a model of this package pickles. Use its save."
            )
        return _unpickled, (
            archive.pack(self.driver.contents()),
            self._trained.rotation,
        )

    @cached_property
    def given_molecule(self) -> Molecule:
        """The molecule in the orbitals of the density matrices and the CI array."""
        if self._trained.rotation is None:
            return self.molecule
        return self._tied(
            molecule_of(turned_to(self._system, self._trained.rotation.T))
        )

    @property
    def state(self) -> nk.vqs.VariationalState:
        """The NetKet state, ready to sample."""
        return self.driver.state

    @property
    def model(self) -> str | None:
        """The engine: ``"arnn"`` or ``"backflow"``; ``None`` for any other model."""
        return self._trained.model

    @property
    def model_reason(self) -> str | None:
        """Why :func:`solve` took that engine; ``None`` for a driver of your own."""
        return self.driver.outcome.model_reason

    @property
    def energy(self) -> float:
        """``<psi|H|psi>`` of the stored parameters, in the Hamiltonian's units."""
        return self._readout().energy.value

    @property
    def energy_error(self) -> float:
        """The standard error of :attr:`energy`, 0 for an exact sum.

        It does not include the network's distance from the exact energy.
        """
        return self._readout().energy.error

    @property
    def fci_estimate(self) -> float | None:
        """An estimate of the FCI energy, from the working set and its corrections.

        It is not the network's energy, and it is not variational. On a whole sector
        it is the Ritz value. If the set is too far from FCI for the estimate to be
        trusted, a warning says so. A backflow has none, and gives ``None``.
        """
        estimate = self._trained.estimate()
        return estimate and estimate.value

    @property
    def fci_estimate_error(self) -> float | None:
        """The error bar of :attr:`fci_estimate`, for sampling and extrapolation."""
        estimate = self._trained.estimate()
        return estimate and estimate.error

    @property
    def accuracy(self) -> float | None:
        """The accuracy that was asked for, if one was."""
        return self.driver.outcome.accuracy

    @property
    def accuracy_met(self) -> bool | None:
        """Whether :attr:`energy` lies within :attr:`accuracy` of the estimate of FCI.

        It must do so with two error bars to spare. ``None`` if none was asked for.
        It is false while another state may lie lower. A backflow's is false if the
        least distance of :attr:`refined` is more, true if an exact distance is less,
        and otherwise ``None``.
        """
        return self._trained.accuracy_met

    @property
    def refined(self) -> Refined | None:
        """A backflow's upper bounds and distance from exact, as from :func:`refine`.

        A run has them if it had a `max_time`, or took 100 steps.
        """
        return self._trained.refined

    @property
    def leak(self) -> float:
        """The network's weight outside its working set; 0 for a whole sector."""
        return self._readout().leak

    @property
    def converged(self) -> bool:
        """Whether the last step left the network in an eigenstate."""
        return self._trained.converged

    @property
    def shape(self) -> tuple[int, int]:
        """The CI array's numbers of alpha and beta strings."""
        require_real_determinants(self._system, "A CI array")
        return ci_array.shape_of(*self._trained.space)

    @property
    def s2(self) -> float:
        """``<S^2>``."""
        return self._readout().spin_squared.value

    @property
    def s2_error(self) -> float:
        """The standard error of :attr:`s2`, plus its range over a degenerate level."""
        spread = self._fixed.spread(lambda x: x.readout.spin_squared.value, True)
        return float(self._readout().spin_squared.error + spread)

    @property
    def degeneracy(self) -> int | None:
        """How many states with these electron numbers and pins share the level.

        ``None`` if that is unknown: for more than eight, where cut sets cannot tell,
        and for a backflow, unless its lattice is small enough to solve whole. An ARNN's
        properties are those of one of the states, or on a lattice its mean over the
        symmetries, and their errors cover all.
        """
        return self._fixed.level_size

    @property
    def truncation_correction(self) -> float | None:
        """An estimate of this state's energy in what `natural_orbitals` has cut."""
        if self.molecule.truncation_correction is None:
            return None
        density = self._readout().one_body.sum(axis=0)
        return cut_of(self._system, density, self.s2, self.energy)

    @property
    def irrep(self) -> str | None:
        """The state's irrep; ``None`` without symmetry labels, and for a backflow.

        It is abelian, unless a linear molecule's own label was pinned.
        """
        system, readout = self._system, self._readout()
        if not (system.irrep_names and readout.is_listed):
            return None
        name = system.irrep_names[irrep_of(system, readout.vector)]
        if not (pin := system.origin.get(LINEAR_PIN)):
            return name
        odd = pin["axial"] % 2
        axial, _ = linear.axial_of(pin["generator"], readout.vector, system, odd)
        return linear.label_of(axial, name)

    @property
    def linear_label(self) -> str | None:
        """A linear molecule's own label, such as ``"Sigma_g+"`` or ``"Delta"``.

        ``None`` for other molecules, without an :attr:`irrep`, and for a mixture.
        """
        return self._fixed.linear_label

    def save(self, path: PathLike) -> None:
        """Write a checkpoint that :func:`netket_irl.load` reopens."""
        self.driver.save_checkpoint(path)

    def to_dict(self) -> dict[str, Any]:
        """What ``netket-irl run --json`` prints."""
        readout = self._readout()
        energy, estimate = readout.energy, readout.fci_estimate
        leading = self.leading_determinants() if readout.is_listed else []
        return {
            "energy": energy.value,
            "energy_error": energy.error,
            "converged": self.converged,
            "n_steps": self.driver.step_count,
            "n_parameters": int(self.state.n_parameters),
            "s2": self.s2,
            "s2_error": self.s2_error,
            "irrep": self.irrep,
            "point_group": self.molecule.point_group,
            "n_orbitals": self.molecule.n_orbitals,
            "n_electrons": list(self.molecule.n_electrons),
            "hf_energy": self.molecule.hf_energy,
            **dict.fromkeys(DETAILS) | readout.details(),
            "leak": readout.leak,
            "fci_estimate": self.fci_estimate,
            "fci_estimate_error": self.fci_estimate_error,
            "fci_estimate_trusted": bool(estimate and estimate.is_trusted),
            "accuracy": self.accuracy,
            "accuracy_met": self.accuracy_met,
            "dipole": self.dipole().tolist() if self._has_dipole else None,
            "natural_occupations": self.natural_occupations().tolist(),
            "leading_determinants": leading,
            "dipole_error": self.dipole_error().tolist() if self._has_dipole else None,
            "natural_occupations_error": self._occupation_errors().tolist(),
            "model": self.model,
            "model_reason": self.model_reason,
            "truncation_correction": self.truncation_correction,
            "refined": self.refined and self.refined.to_dict(),
            "linear_label": self.linear_label,
            "degeneracy": self.degeneracy,
            "device": self.driver.outcome.device,
        }

    @property
    def _fixed(self) -> FixedState:
        return self._trained.fixed()

    def _array(self) -> np.ndarray:
        return self._fixed.array

    def _readout(self) -> Readout:
        return self._trained.readout()


def result_of(trained: Trained) -> Result:
    """An engine's work as its user sees it."""
    result = object.__new__(Result)
    result._show(trained)
    return result


def trained_of(result: Result) -> Trained:
    """What the package's own layers work on."""
    if not isinstance(result, Result):
        raise InputError(f"This takes a Result of solve, got {type(result).__name__}.")
    return result._trained


def _unpickled(data: bytes, rotation: np.ndarray | None) -> Result:
    trained = reopened(archive.unpack(data), "The pickled Result").trained
    assert trained is not None
    trained.rotation = rotation
    return result_of(trained)
