"""What each subcommand does. It yields the text to print, and may fail after that."""

import json
import os
import re
import time
from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from netket_irl.arguments import checked_count, checked_positive
from netket_irl.chemistry.builtin import builtin_name
from netket_irl.cli import gaps, printing
from netket_irl.errors import InputError, IRLError
from netket_irl.files import (
    require_outputs,
    require_run_outputs,
    save_figure,
    write_output,
)

if TYPE_CHECKING:
    from netket_irl.chemistry.molecule import Molecule
    from netket_irl.workflows.result import Result

GEOMETRY_OPTIONS = ("basis", "charge", "spin", "unit")
STATE_OPTIONS = (
    "frozen_core",
    "active_space",
    "natural_orbitals",
    "irrep",
    "total_spin",
)
# More than this is a slip of the hand: each point takes seconds at least.
MAX_POINTS = 10_000
# A spectrum solves its state again, so training gets at most this share of the time,
# and by default this accuracy.
TRAINING_SHARE, ROUGH = 1 / 3, 1e-3
# The shell may have sent what is printed to a file that is also an output.
STREAMS = ("/dev/stdout", "/dev/stderr")


def run(arguments: Namespace) -> Iterator[str]:
    """``netket-irl run``."""
    resume = arguments.checkpoint if arguments.resume is True else arguments.resume
    checkpoint = arguments.checkpoint or resume
    # Before Hartree-Fock, so that a refusal comes at once.
    inputs = [*STREAMS, *filter(_is_file, [os.path.expanduser(arguments.molecule)])]
    require_run_outputs(arguments.out, checkpoint, resume, arguments.states, inputs)
    molecule, stated = _molecule(arguments)
    # Imported only now, so that bad input is refused without waiting for NetKet.
    from netket_irl.chemistry.molecule import system_of
    from netket_irl.workflows.ground_state import solve_states

    results = solve_states(
        molecule,
        arguments.states,
        out=arguments.out,
        checkpoint=checkpoint,
        resume=resume,
        **_training(arguments),
    )
    states = [result.to_dict() for result in results]
    for result, state in zip(results, states):
        state |= _excitation(results[0], result, state["dipole"] is not None)
    summary = states[0] | {"states": states, "from_input": stated}
    if arguments.compare:
        from netket_irl.workflows.compare import reference_energies

        summary["compare"] = reference_energies(molecule)
    if arguments.json:
        yield json.dumps(summary)
    else:
        # A resumed checkpoint may hold a lattice, which has words of its own.
        yield printing.run_summary(summary, system_of(results[0].molecule))


def states(arguments: Namespace) -> Iterator[str]:
    """``netket-irl states``. Whatever ends it, the rows that are solved are printed."""
    if not (arguments.total_spin or arguments.irrep):
        raise InputError("Name the states, as in --total-spin 0 1 or --irrep A1 B1.")
    from netket_irl.chemistry.molecule import molecule_of, system_of
    from netket_irl.cli.multiplets import built, named

    # All are built first, so that a wrong name is refused before anything is trained.
    pins = list(product(arguments.total_spin or [None], arguments.irrep or [None]))
    systems = built(pins, lambda x: system_of(_molecule(_pinned(arguments, *x))[0]))
    if not systems:
        raise InputError(
            f"No state has {' or '.join(gaps.words(*pin) for pin in pins)}. Ask for "
            "others, or enlarge the active space."
        )
    from netket_irl.workflows.compare import reference_energies
    from netket_irl.workflows.ground_state import solve

    unsolved = {pin: "not reached" if pin in systems else gaps.EMPTY for pin in pins}
    rows, errors, last = [], [], None
    try:
        for pin, system in systems.items():
            molecule = molecule_of(system)
            try:
                with named(pin):
                    result = solve(molecule, initial=last, **_training(arguments))
                    rows.append(row := result.to_dict() | gaps.asked(*pin))
            except IRLError as error:
                errors.append(error)
                unsolved[pin] = str(error.__cause__)
                continue
            del unsolved[pin]
            last = result if result.model == "backflow" else None
            if arguments.compare:
                row["compare"] = reference_energies(molecule)
    finally:
        if rows:
            summary = gaps.summary(rows, unsolved)
            yield json.dumps(summary) if arguments.json else gaps.table(summary)
    if errors:
        raise errors[0]


def _pinned(
    arguments: Namespace, total_spin: float | None, irrep: str | None
) -> Namespace:
    """Unless --spin is given, each multiplet gets the mean field of its own spin."""
    own: dict[str, Any] = {"total_spin": total_spin, "irrep": irrep}
    twice = None if total_spin is None else 2 * total_spin
    if arguments.spin is None and twice is not None and twice.is_integer():
        own["spin"] = int(twice)
    return Namespace(**vars(arguments) | own)


def scan(arguments: Namespace) -> Iterator[str]:
    """``netket-irl scan``."""
    values = arguments.values
    if values is None:
        first, last, count = arguments.range
        if not (count.is_integer() and 1 <= count <= MAX_POINTS):
            raise InputError(
                f"--range ends with the number of points, 1 to {MAX_POINTS}, got "
                f"{count:g}."
            )
        values = np.linspace(first, last, int(count)).round(12)
    endings = ("csv", "json", "png") if arguments.out else ()
    require_outputs([f"{arguments.out}.{x}" for x in endings], STREAMS)
    from netket_irl.workflows import scanning

    rows = scanning.scan(
        arguments.molecule,
        values,
        compare=arguments.compare,
        out=arguments.out,
        **_training(arguments),
        **_given(arguments, *GEOMETRY_OPTIONS, *STATE_OPTIONS),
    )
    if all(row["energy"] is None for row in rows):
        raise InputError(f"Every point failed. The first: {rows[0]['failure']}")
    yield json.dumps({"points": rows}) if arguments.json else printing.scan_table(rows)


def spectrum(arguments: Namespace) -> Iterator[str]:
    """``netket-irl spectrum``."""
    paths = [f"{arguments.out}.{x}" for x in ("json", "png") if arguments.out]
    inputs = filter(_is_file, [os.path.expanduser(arguments.molecule)])
    require_outputs(paths, [*STREAMS, *inputs])
    for name, kind in ("eta", "an energy"), ("max_time", "a time"):
        for value in _given(arguments, name).values():
            checked_positive(f"--{name.replace('_', '-')}", value, kind)
    if arguments.lines is not None:
        checked_count("--lines", arguments.lines, 1)
    molecule, options = _molecule(arguments)[0], _training(arguments)
    from netket_irl.workflows import ground_state, spectra

    began, seconds = time.monotonic(), arguments.max_time
    if seconds:
        options = {"accuracy": ROUGH} | options | {"max_time": TRAINING_SHARE * seconds}
    result = ground_state.solve(molecule, **options)
    given = _given(arguments, "species", "seed") | {"n_lines": arguments.lines}
    if seconds:
        given["max_time"] = max(began + seconds - time.monotonic(), seconds / 10)
    found = spectra.spectrum(result, arguments.probe, **given)
    summary = json.dumps(found.to_dict())
    yield summary if arguments.json else str(found)
    if paths:
        write_output(paths[0], summary)
        found.plot(paths[1], eta=arguments.eta and arguments.eta / gaps.UNITS["ev"])


def plot(arguments: Namespace) -> Iterator[str]:
    """``netket-irl plot``."""
    from netket_irl.workflows import plots

    require_outputs([arguments.out], [*map(plots.log_path, arguments.logs), *STREAMS])
    figure = plots.convergence_figure(arguments.logs, arguments.reference)
    save_figure(figure, arguments.out)
    yield f"Wrote {arguments.out}"


def _excitation(ground: "Result", state: "Result", has_dipole: bool) -> dict[str, Any]:
    if state is ground or not has_dipole:
        return {"transition_dipole": None, "oscillator_strength": None}
    return {
        "transition_dipole": ground.transition_dipole(state).tolist(),
        "oscillator_strength": ground.oscillator_strength(state),
    }


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {
        name: vars(arguments)[name]
        for name in names
        if vars(arguments)[name] is not None
    }


def _training(arguments: Namespace) -> dict[str, Any]:
    names = "model", "accuracy", "max_time", "steps", "seed", "chunk_size"
    given = _given(arguments, *names)
    return given | {"n_parameters": arguments.parameters, "show_progress": True}


def _refuse(arguments: Namespace, source: str, *names: str) -> None:
    for name in _given(arguments, *names):
        raise InputError(f"--{name} does not apply to {source}. Leave it out.")


def _molecule(arguments: Namespace) -> tuple["Molecule", dict[str, Any]]:
    """The molecule, and the charge, spin and unit that were taken from its text."""
    from netket_irl.chemistry import readers
    from netket_irl.chemistry.geometry import parse_geometry, still_stated
    from netket_irl.chemistry.molecule import Molecule
    from netket_irl.chemistry.records import IntegralRecord

    text, options = arguments.molecule, _given(arguments, *STATE_OPTIONS)
    given = _given(arguments, *GEOMETRY_OPTIONS)
    if builtin_name(text) or not (_is_file(text) or _looks_like_path(text)):
        _refuse(arguments, "a name or a geometry string", "electrons", "frame")
        # One word is a name, unless it can be a lone atom.
        if builtin_name(text) or re.fullmatch(r"[\w-]{3,}|\w*\d\w*", text):
            return Molecule.builtin(text, **options, **given), {}
        geometry = parse_geometry(text)
    else:
        content = readers.read_file(text, frame=arguments.frame)
        if isinstance(content, IntegralRecord):
            _refuse(arguments, "a file of integrals", "basis", "charge", "unit")
            numbers = arguments.electrons, arguments.spin
            return Molecule._from_record(content, *numbers, **options), {}
        _refuse(arguments, "a geometry", "electrons")
        geometry = content
    return Molecule(geometry, **options, **given), still_stated(geometry, **given)


def _is_file(text: str) -> bool:
    # A pipe is a file too, but a folder named after a molecule is not.
    return os.path.exists(text) and not os.path.isdir(text)


def _looks_like_path(text: str) -> bool:
    is_geometry = len(re.split(r"[\s,;]+", text.strip())) > 3
    return not is_geometry and bool(re.search(r"[/\\]|\.[A-Za-z]\w*$", text))
