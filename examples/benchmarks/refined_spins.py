"""``refine`` after 100 steps of VMC_IRL, beside VMC_SR for the whole of that time.

    python examples/benchmarks/refined_spins.py [refine] [order] [sr]

SR's setting is the winner of short trials from a grid, which are not counted. Its
energy is from fresh samples, which are not counted either.
"""

import itertools
import time
from typing import Any

import flax.linen as nn
import netket as nk
from measure import Cache, run_parts, table

import netket_irl as irl
from netket_irl.montecarlo.energy import sample_energy

# The graph, the Ising field or None for Heisenberg's model, the seconds of refine, and
# the exact energy with Pauli matrices (VarBench: Wu et al., Science 386, 296).
CASES = {
    "Ising ring of 32": (nk.graph.Chain(32), 1.0, 60, -40.76003249419223),
    "Ising 6×6": (nk.graph.Square(6), 3.0, 60, -115.23270730371848),
    "Heisenberg 6×6": (nk.graph.Square(6), None, 60, -97.7575895972357),
    "Heisenberg 10×10": (nk.graph.Square(10), None, 600, -268.621064),
}
STEPS, TRIAL_STEPS, ENERGY_SECONDS = 100, 30, 10
# For S(pi, pi) along z on 6 x 6, whose exact value is known from diagonalisation.
ORDER_SECONDS, EXACT_ORDER = 180, 2.518
# The rate and the momentum. The rate falls along a line to a tenth.
GRID, SHIFT = list(itertools.product((0.003, 0.01), (0.5, 0.9))), 1e-3


def started(name: str) -> tuple[Any, nk.vqs.MCState]:
    graph, field = CASES[name][:2]
    space = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=None if field else 0)
    if field:
        operator = nk.operator.Ising(space, graph, h=field, J=-1.0)
        sampler = nk.sampler.MetropolisLocal(space, n_chains=64)
    else:
        operator = nk.operator.Heisenberg(space, graph)
        sampler = nk.sampler.MetropolisExchange(space, graph=graph, n_chains=64)
    small = nn.initializers.normal(0.01)
    model = nk.models.RBMSymm(graph.translation_group(), alpha=2, kernel_init=small)
    return operator, nk.vqs.MCState(sampler, model, seed=0, sampler_seed=0)


def refined(name: str) -> dict[str, Any]:
    (operator, state), began = started(name), time.perf_counter()
    driver = irl.driver.VMC_IRL(operator, variational_state=state)
    driver.run(STEPS, show_progress=False)
    training = time.perf_counter() - began
    found = irl.refine(state, operator, CASES[name][2], show_progress=False)
    seconds = time.perf_counter() - began
    return found.to_dict() | {"training": training, "seconds": seconds}


def ordered(seed: int) -> dict[str, Any]:
    """``S(pi, pi)`` along z of the 6 x 6 Heisenberg model."""
    operator, state = started("Heisenberg 6×6")
    irl.driver.VMC_IRL(operator, variational_state=state).run(
        STEPS, show_progress=False
    )
    signs = (-1.0) ** CASES["Heisenberg 6×6"][0].positions.sum(axis=1)
    spins = (nk.operator.spin.sigmaz(state.hilbert, p) for p in range(36))
    moment = sum(float(sign) / 2 * spin for sign, spin in zip(signs, spins))
    given = {"obs": {"S": moment @ moment / 36}, "seed": seed, "show_progress": False}
    return irl.refine(state, operator, ORDER_SECONDS, **given).to_dict()["obs"]["S"]


def order_part(cache: Cache) -> str:
    found = cache.get("order", ordered, 0)
    values = (found[k] for k in ("network", "projected"))
    row = ["{mean:.3f} ± {error_of_mean:.3f}".format(**x) for x in values]
    return table(["network", "projected", "exact"], [[*row, EXACT_ORDER]])


def by_sr(name: str, setting: Any, seconds: float, steps: int) -> tuple[Any, ...]:
    """The state after so many seconds or steps, and its last logged energy."""
    (operator, state), began = started(name), time.perf_counter()
    rate, momentum = setting
    driver = nk.driver.VMC_SR(
        operator,
        nk.optimizer.Sgd(rate),
        variational_state=state,
        diag_shift=SHIFT,
        momentum=momentum,
    )
    for _ in range(steps):
        if (share := (time.perf_counter() - began) / seconds) > 1:
            break
        driver.update_parameters(nk.jax.tree_ax(1 - 0.9 * share, step_of(driver)))
    return operator, state, float(state.expect(operator).mean.real)


def step_of(driver: nk.driver.VMC_SR) -> Any:
    driver.reset_step()
    return driver.compute_loss_and_update()[1]


def tuned_sr(name: str, seconds: float) -> list[Any]:
    trials = {x: by_sr(name, x, 1e9, TRIAL_STEPS)[2] for x in GRID}
    best = min((x for x in GRID if trials[x] == trials[x]), key=trials.__getitem__)
    operator, state, _ = by_sr(name, best, seconds, 10**6)
    return [best, *sample_energy(state, operator, seconds=ENERGY_SECONDS)[:2]]


def relative(name: str, energy: float, error: float) -> str:
    exact = CASES[name][3]
    return f"{(energy - exact) / -exact:.1e} ± {error / -exact:.1e}"


def refine_part(cache: Cache) -> str:
    rows = []
    for name in CASES:
        found = cache.get(name, refined, name)
        energies = (found[k] for k in ("network", "lanczos", "fixed_node"))
        rows.append(
            [name, "{training:.0f}, {seconds:.0f}".format(**found)]
            + [x and relative(name, x["mean"], x["error_of_mean"]) for x in energies]
            + [found["is_exact"]]
        )
    header = ["system", "s trained, in all", "network", "Lanczos", "projected", "exact"]
    return table(header, rows)


def sr_part(cache: Cache) -> str:
    rows = []
    for name in CASES:
        seconds = cache.get(name, refined, name)["seconds"]
        setting, *energy = cache.get(f"SR, {name}", tuned_sr, name, seconds)
        rows.append([name, f"{seconds:.0f}", setting, relative(name, *energy)])
    return table(["system", "s", "rate, momentum", "VMC_SR"], rows)


if __name__ == "__main__":
    parts = {"refine": refine_part, "order": order_part, "sr": sr_part}
    run_parts("refined_spins", parts, __doc__)
