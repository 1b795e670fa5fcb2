"""Small models, and dense algebra by finite differences, for the general steps."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

import netket_irl as irl


def ising(length, field=1.0):
    hilbert = nk.hilbert.Spin(0.5, length)
    return nk.operator.Ising(hilbert, nk.graph.Chain(length), h=field)


def rbm(**options):
    return nk.models.RBM(kernel_init=nn.initializers.normal(0.1), **options)


def sampled_state(hamiltonian, model=None, n_samples=128, **options):
    sampler = nk.sampler.MetropolisLocal(hamiltonian.hilbert)
    return nk.vqs.MCState(sampler, model or RBM, n_samples=n_samples, seed=0, **options)


def run(hamiltonian, state, n_steps, **options):
    """The driver and its log, after `n_steps`."""
    driver = irl.driver.VMC_IRL(hamiltonian, variational_state=state, **options)
    log = nk.logging.RuntimeLog()
    driver.run(n_steps, out=log, show_progress=False)
    return driver, log.data


def exact_energy(hamiltonian, state):
    psi = np.asarray(state.to_array())
    return np.vdot(psi, hamiltonian.to_sparse() @ psi).real


def lowest_energy(hamiltonian):
    return np.linalg.eigvalsh(hamiltonian.to_dense())[0]


def flat(parameters):
    """Real and imaginary parts side by side."""
    leaves = [np.array(leaf).ravel() for leaf in jax.tree.leaves(parameters)]
    return np.concatenate([leaf.view(leaf.real.dtype) for leaf in leaves])


def log_derivatives(state, configurations):
    """d log psi / d flat(parameters), by central differences."""
    original = state.parameters
    leaves, structure = jax.tree.flatten(original)
    columns = []
    for index, leaf in enumerate(leaves):
        for entry in range(leaf.size):
            for unit in (1e-5, 1e-5j) if jnp.iscomplexobj(leaf) else (1e-5,):
                values = []
                for sign in (1, -1):
                    moved = np.array(leaf)
                    moved.flat[entry] += sign * unit
                    changed = [
                        *leaves[:index],
                        jnp.asarray(moved),
                        *leaves[index + 1 :],
                    ]
                    state.parameters = jax.tree.unflatten(structure, changed)
                    values.append(np.asarray(state.log_value(configurations)))
                columns.append((values[0] - values[1]) / 2e-5)
    state.parameters = original
    return np.transpose(columns)


class Layer(nn.Module):
    """One hidden layer, with a choice of parameter types and of output."""

    kind: str
    width: int = 2

    @nn.compact
    def __call__(self, x):
        def hidden(dtype):
            init = nn.initializers.normal(0.3)
            dense = nn.Dense(
                self.width, param_dtype=dtype, kernel_init=init, bias_init=init
            )
            return jnp.log(jnp.cosh(dense(x))).sum(axis=-1)

        match self.kind:
            case "real":
                return hidden(float)
            case "holomorphic":
                return hidden(complex)
            case "not holomorphic":
                return hidden(complex) + hidden(complex).conj()
            case "complex parameters, real output":
                return hidden(complex).real
            case "real parameters, complex output":
                return hidden(float) + 1j * hidden(float)
            case "mixed":
                return hidden(float) + hidden(complex)


KINDS = (
    "real",
    "holomorphic",
    "not holomorphic",
    "complex parameters, real output",
    "real parameters, complex output",
    "mixed",
)
# One instance each, so that the tests share compiled code.
RBM = rbm()
ISING = ising(8)
