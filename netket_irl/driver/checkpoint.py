"""The checkpoint file: what goes in, and what must match before it comes out."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import netket as nk
import numpy as np
from flax import serialization
from jax.experimental.multihost_utils import process_allgather

from netket_irl import __version__, archive
from netket_irl.distributed import from_first_process, is_first_process
from netket_irl.driver import fingerprint
from netket_irl.driver.molecular import is_fermionic_arnn, own_models
from netket_irl.driver.outcome import Outcome
from netket_irl.errors import CheckpointError, IRLError
from netket_irl.files import PathLike, write_atomically

# Each format only adds to the last, so older contents need no conversion. Format 2
# added routed layouts, backflows, notes, keys of more than 32 orbitals, and entries of
# a step's memory that have defaults. Format 3 added notes, files with no network,
# lattice models and graphs. Format 4 added the level of a file with no network, and
# notes of a lattice's pin and of a default accuracy.
FORMAT, VERSION = "netket_irl checkpoint", 4
Contents = dict[str, Any]
REOPEN = "Use netket_irl.load(path), which brings the saved molecule and model along."


def write(path: PathLike, contents: Contents) -> None:
    """Write atomically. Every process must call this, and process 0 writes."""

    def on_host(leaf: Any) -> Any:
        is_split = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        return process_allgather(leaf, tiled=True) if is_split else leaf

    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    write_atomically(path, archive.pack(jax.tree.map(on_host, header | contents)))


def write_unfitted(path: PathLike, system: Any, outcome: Outcome, level: int) -> None:
    """Save a run that has no network yet."""
    problem = {"hamiltonian": {"molecule": system.to_dict()}, "level": level}
    write(path, problem | {"state": None, "notes": outcome.to_dict()})


def level_of(contents: Contents) -> int | None:
    """The number of states below the file's, if it tells."""
    return (
        len(contents["orthogonal_to"]) if contents["state"] else contents.get("level")
    )


def require_network(contents: Contents, path: PathLike) -> None:
    """Refuse what :func:`write_unfitted` saved."""
    if contents["state"] is None:
        raise CheckpointError(
            f"{path} holds no network yet, as its run was stopped before the first "
            "fit. Finish it with solve(..., resume=path), or --resume."
        )


def read(path: PathLike) -> Contents:
    """The contents as process 0 reads them, in today's format."""
    data, reason = b"", ""
    if is_first_process():
        try:
            with open(path, "rb") as file:
                # Something else's file may be huge, so look before reading it all.
                data = Path(path).read_bytes() if file.read(2) == b"PK" else b""
        except OSError as error:
            reason = error.strerror or str(error)
    if reason := from_first_process(reason.encode()).decode():
        raise CheckpointError(f"Cannot read the checkpoint {path}: {reason}.")
    with blaming(path):
        contents = archive.unpack(from_first_process(data))
        if contents["format"] != FORMAT:
            raise ValueError("it is of another format")
        if contents["version"] > VERSION:
            raise CheckpointError(
                f"{path} has format {contents['version']}, but this netket_irl reads "
                f"up to {VERSION}. Upgrade netket_irl."
            )
    return contents


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report whatever a parser raises on bad contents as damage to the file."""
    try:
        yield
    except IRLError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise CheckpointError(
            f"{path} is damaged or is not a checkpoint ({reason}). Use another copy, "
            "or start afresh."
        ) from error


def describe_hamiltonian(hamiltonian: Any, state: Any) -> Contents:
    """A molecule in full; of any other operator, enough to recognise it."""
    if (system := getattr(hamiltonian, "system", None)) is not None:
        return {"molecule": system.to_dict()}
    probes = fingerprint.probes(state.hilbert)
    return {
        "probes": probes,
        "response": fingerprint.response(hamiltonian, state, probes),
    }


def require_same_hamiltonian(stored: Contents, hamiltonian: Any, state: Any) -> None:
    """Refuse parameters that were trained on something else."""
    system, advice = getattr(hamiltonian, "system", None), "Resume with the same one."
    if "molecule" in stored:
        theirs, advice = stored["molecule"], REOPEN
        ours = {} if system is None else system.to_dict()["integrals"]
        is_same = (
            system is not None
            and tuple(theirs["n_electrons"]) == system.n_electrons
            and theirs["integrals"].keys() == ours.keys()
            and all(
                _close(value, ours[name], atol=1e-10)
                for name, value in theirs["integrals"].items()
            )
        )
    else:
        probes, theirs = stored["probes"], stored["response"]
        is_same = probes.shape[-1] == state.hilbert.size and _close(
            theirs,
            fingerprint.response(hamiltonian, state, probes),
            atol=1e4 * np.finfo(theirs.dtype).eps * np.abs(theirs).max(),
        )
    if not is_same:
        raise CheckpointError(
            "The checkpoint is for another Hamiltonian"
            f"{', or for other orbitals' if 'molecule' in stored else ''}. {advice}"
        )


def _close(first: Any, second: Any, atol: float) -> bool:
    is_alike = np.shape(first) == np.shape(second)
    return is_alike and np.allclose(first, second, rtol=0, atol=atol, equal_nan=True)


def describe_state(state: nk.vqs.VariationalState) -> Contents:
    """The variables and the sampler's state, with the shape of a model of ours."""
    model, described = state.model, None
    if is_fermionic_arnn(model):
        described = {
            "n_parameters": model.n_parameters and int(model.n_parameters),
            "head": model.head,
            "layout": model.layout.to_dict(),
        }
    elif names := [name for name, kind in own_models().items() if type(model) is kind]:
        described = {names[0]: model.to_dict()}
    sampler = getattr(state, "sampler", None)
    return {
        "hilbert_size": state.hilbert.size,
        "sampler": sampler and type(sampler).__name__,
        "model": described,
        "netket": serialization.to_state_dict(state),
    }


def restored_model(stored: Contents, hilbert: Any) -> Any:
    """The model that :func:`describe_state` described."""
    # Imported late, so that a spin script does not load the molecular kernels.
    from netket_irl.models import FermionicARNN
    from netket_irl.models.arnn.outputs import layout_from_dict

    model = stored["model"]
    for name in model.keys() & own_models().keys():
        return own_models()[name].from_dict(hilbert, model[name])
    layout = layout_from_dict(model["layout"])
    return FermionicARNN(hilbert, model["n_parameters"], model["head"], layout)


def _shape_of(model: Any) -> Any:
    """What gives a model's parameters their meaning."""
    return model.layout if is_fermionic_arnn(model) else model.form


def restored_state(stored: Contents, state: Any) -> Any:
    """A copy of `state` with the stored variables, and the sampler's if it is alike."""
    own, theirs = describe_state(state), stored["netket"]

    def shapes(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: (np.shape(x), str(jax.numpy.result_type(x))), tree
        )

    if (
        stored["hilbert_size"] != own["hilbert_size"]
        or shapes(theirs["variables"]) != shapes(own["netket"]["variables"])
        or stored["model"]
        and own["model"]
        and _shape_of(restored_model(stored, state.hilbert)) != _shape_of(state.model)
    ):
        raise CheckpointError(
            "The checkpoint is for another model. "
            + (REOPEN if stored["model"] else "Build it with the same sizes and types.")
        )
    taken = {"variables": theirs["variables"]}
    if own["sampler"] and stored["sampler"] == own["sampler"]:
        taken["sampler_state"] = theirs["sampler_state"]
    return serialization.from_state_dict(state, own["netket"] | taken)
