"""A backflow with given parameters, evaluated and differentiated without JAX."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from netket_irl.fock.packed import Packed
from netket_irl.fock.threads import chunks, threaded_map
from netket_irl.limits import require_memory
from netket_irl.models.backflow import kernel
from netket_irl.models.backflow.form import OWN_SCALE, Form
from netket_irl.models.backflow.gram import gram_of
from netket_irl.models.backflow.lanes import WIDTH
from netket_irl.montecarlo.twins import FactoredTwin

# Configurations in one task of a thread: a few milliseconds of work.
TASK = 4096
# Configurations differentiated at once, so that their orbitals stay in the cache.
GRADIENT_TASK = 128
# The factors hold the hidden units and their slopes, in parts and then joined.
COPIES_OF_UNITS = 4


class HostBackflow(FactoredTwin):
    """What the sampler and the sampled step use in place of the module, on a CPU.

    Amplitudes are in single precision. Their errors of about 1e-6 are a slightly
    different wavefunction, whose energy differs by far less than any error bar.
    """

    single_gram = staticmethod(gram_of)
    evaluate_block = staticmethod(kernel.evaluate_block)
    workspace, width = staticmethod(kernel.workspace), WIDTH

    def __init__(self, form: Form, parameters: Mapping[str, Any]) -> None:
        self._form = form
        plain = {name: np.asarray(value, float) for name, value in parameters.items()}
        self._parameters = form.merged(plain)

    @cached_property
    def weights(self) -> kernel.Weights:
        """The parameters as the kernel reads them."""
        form, parameters = self._form, self._parameters
        hidden = parameters["hidden"] * form.seen_scales[:, :, None]
        pairs = form.jastrow_scale * parameters["jastrow"]
        pairs = np.tril(pairs) + np.triu(pairs, 1).T
        own = np.pad(parameters["orbitals"], ((0, 0), (0, 0), (1, 0))).swapaxes(0, 1)
        added = form.unit_scale * form.responses(np, parameters)
        output = np.concatenate([own[:, None], added], axis=1)
        return kernel.Weights(
            form.seen_features.astype(np.uint64),
            kernel.panels(hidden),
            kernel.panels(pairs[None])[0],
            kernel.panels(output.reshape(*output.shape[:2], -1)),
            form.n_orbitals,
            *form.n_electrons,
            form.n_determinants,
            form.spin_parity,
        )

    def log_psi(self, configurations: np.ndarray | Packed) -> np.ndarray:
        """Complex log amplitudes."""
        words, weights = Packed.of(configurations).words, self.weights
        out = np.empty(len(words), complex)
        threaded_map(
            lambda part: kernel.log_amplitudes(weights, words[part], out[part]),
            chunks(len(words), TASK),
        )
        return out

    def factors(
        self, configurations: np.ndarray, dtype: type
    ) -> dict[str, tuple[np.ndarray, ...]]:
        """For each parameter, by name, two arrays ``[block, row, image, :]``.

        On a row, the gradient of ``log psi`` by each block of the parameter is their
        outer product, summed over the images.
        """
        form = self._form
        n_units = form.n_orbitals * form.n_hidden * len(form.image_signs)
        require_memory(
            COPIES_OF_UNITS * np.dtype(dtype).itemsize * n_units * len(configurations),
            "The backflow's Jacobian",
            "Use fewer samples or parameters.",
        )
        parameters = {k: v.astype(dtype) for k, v in self._parameters.items()}
        parts = threaded_map(
            lambda part: self._factors(parameters, configurations[part]),
            chunks(len(configurations), GRADIENT_TASK),
        )

        def joined(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
            whole = np.concatenate(arrays, axis=1)
            return whole.reshape(len(whole), len(configurations), -1, whole.shape[2])

        return {k: tuple(map(joined, zip(*(x[k] for x in parts)))) for k in parts[0]}

    @np.errstate(all="ignore")
    def _factors(
        self, parameters: dict, configurations: np.ndarray
    ) -> dict[str, tuple[np.ndarray, ...]]:
        form, dtype = self._form, parameters["output"].dtype
        stages = form.stages(np, parameters, configurations)
        z, n, count = stages.features, form.n_orbitals, form.n_determinants
        shares = stages.signs * np.exp(stages.logs - stages.logs.max(1, keepdims=True))
        shares = (shares / shares.sum(axis=1, keepdims=True)).reshape(len(z), count)
        shares = shares.astype(dtype)
        # A zero of the state has no weight, and a singular matrix no inverse.
        shares[~np.isfinite(shares)] = 0

        output = parameters["output"].reshape(n, form.n_hidden, -1)
        amounts = (stages.units @ output).reshape(n, len(z), count, -1)
        by_amounts = np.empty_like(amounts)
        by_amounts[..., 0] = form.weight_scales[:, None, None] * shares
        by_orbitals = np.zeros((len(z), *parameters["orbitals"].shape), dtype)
        lent, reach = form.lent_rows(parameters["orbitals"]), amounts.shape[-1] // 2
        borrower, nearness = np.arange(n)[:, None], form.neighbours.weight.astype(dtype)
        for spin, own in enumerate(form.spin_columns):
            matrix, by_rows = stages.matrices[spin], by_orbitals[..., own]
            matrix[shares == 0] = np.eye(matrix.shape[-1])
            inverse = np.linalg.inv(matrix).swapaxes(-1, -2)
            by_rows[stages.occupied[spin]] = shares[..., None, None] * inverse
            part = slice(1 + spin * reach, 1 + (spin + 1) * reach)
            slopes = by_rows.transpose(2, 1, 0, 3) @ lent[..., own].swapaxes(2, 3)
            by_amounts[..., part] = slopes.swapaxes(1, 2)
            # A row of the orbitals also acts through those that borrow it.
            loans = np.zeros((len(z), count, n, n), dtype)
            given = amounts[..., part].transpose(1, 2, 0, 3)
            loans[:, :, form.neighbours.index, borrower] = given * nearness
            by_rows += loans @ by_rows

        by_output = by_amounts.reshape(n, len(z), -1)
        by_hidden = by_output @ output.swapaxes(1, 2) * form.unit_slopes(stages.inputs)
        by_jastrow = form.jastrow_scale * shares.sum(axis=1, keepdims=True) * z
        one = z[None, :, :1]
        return {
            "common_hidden": (one, _summed_over_orbitals(stages.seen, by_hidden)),
            "common_output": (one, _summed_over_orbitals(stages.units, by_output)),
            "hidden": (stages.seen, OWN_SCALE * by_hidden),
            "jastrow": (z[None], by_jastrow[None]),
            "orbitals": (one, by_orbitals.reshape(1, len(z), -1)),
            "output": (OWN_SCALE * stages.units, by_output),
        }


def _summed_over_orbitals(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    sums = left.transpose(1, 2, 0) @ right.swapaxes(0, 1)
    return sums.reshape(1, len(sums), -1)
