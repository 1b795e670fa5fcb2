"""The compiled loops that evaluate experts, and fit one by Levenberg-Marquardt.

They share one file for the reason given in :mod:`netket_irl.fock.kernels`.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from netket_irl.fock.jit import compiled, vectorised
from netket_irl.models.arnn.routing import LANES, N_OUTCOMES, OUTPUT_ROWS

Array = np.ndarray
# Keeps a quotient finite where an expert's outputs vanish.
TINY = 1e-300
# The least damping, relative to the diagonal, that rounding cannot make indefinite.
LEAST_DAMPING = 1e-13
# A failed step multiplies the damping by RAISE, up to MAX_RAISES times. A good one
# divides it by LOWER, or by LOWER_FAST if every chord step helped too.
RAISE, MAX_RAISES, LOWER, LOWER_FAST = 5.0, 8, 1.5, 6.0
# Further steps with the same factor, which follow a curved valley cheaply.
N_CHORDS = 5


def _row_operation(operate: Any) -> Any:
    """``(out, i, x, given, j)`` as one vector instruction on rows of `LANES` doubles.

    Numba does not vectorise loops this short, and they are nearly all of the work.
    """

    @intrinsic
    def call(typing: Any, out: Any, i: Any, x: Any, given: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            row = ir.VectorType(ir.DoubleType(), LANES)

            def pointer(k: int) -> Any:
                array = context.make_array(signature.args[k])(
                    context, builder, values[k]
                )
                rows = builder.bitcast(array.data, row.as_pointer())
                return builder.gep(rows, [values[k + 1]], source_etype=row)

            spread = ir.Constant(row, ir.Undefined)
            for lane in range(LANES):
                spread = builder.insert_element(spread, values[2], ir.IntType(32)(lane))
            old, new = (builder.load(pointer(k), align=8, typ=row) for k in (0, 3))
            builder.store(operate(builder, old, spread, new), pointer(0), align=8)
            return context.get_dummy_value()

        return numba.void(out, numba.int64, numba.float64, given, numba.int64), generate

    return call


def _lanewise(builder: Any, name: str, row: Any) -> Any:
    kind = ir.FunctionType(row.type, [row.type])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [row])


def _activation(builder: Any, _: Any, one: Any, field: Any) -> Any:
    square = builder.fadd(one, builder.fmul(field, field))
    return builder.fdiv(field, _lanewise(builder, "sqrt", square))


def _slope(builder: Any, old: Any, one: Any, unit: Any) -> Any:
    rest = _lanewise(builder, "fabs", builder.fsub(one, builder.fmul(unit, unit)))
    return builder.fmul(old, builder.fmul(rest, _lanewise(builder, "sqrt", rest)))


# out[i] += x * given[j]
_add = _row_operation(lambda b, old, x, new: b.fadd(old, b.fmul(x, new)))
# out[i] = x * given[j]
_set = _row_operation(lambda b, old, x, new: b.fmul(x, new))
# out[i] *= x * given[j]
_multiply = _row_operation(lambda b, old, x, new: b.fmul(old, b.fmul(x, new)))
# For x = 1: out[i] = activate(given[j]), and out[i] *= its slope at the value given[j]
_activate, _times_slope = _row_operation(_activation), _row_operation(_slope)


@compiled
def route(root: int, questions: Array, branches: Array, inputs: Array) -> Array:
    """The expert of each prefix."""
    experts = np.empty(len(inputs), np.int32)
    for prefix in range(len(inputs)):
        node = root
        while node >= 0:
            node = branches[node, inputs[prefix, questions[node]]]
        experts[prefix] = ~node
    return experts


@vectorised
def outputs(
    table: Array, first_rows: Array, input_rows: Array, experts: Array, inputs: Array
) -> Array:
    """The four outputs of each prefix."""
    result, units = np.empty((len(inputs), N_OUTCOMES)), np.zeros((1, LANES))
    for prefix in range(len(inputs)):
        expert = experts[prefix]
        _set(units, 0, 1.0, table, input_rows[expert, 0])
        for k in range(1, inputs.shape[1]):
            if inputs[prefix, k]:
                _add(units, 0, 1.0, table, input_rows[expert, k])
        _activate(units, 0, 1.0, units, 0)
        last = first_rows[expert + 1] - OUTPUT_ROWS
        for c in range(N_OUTCOMES):
            total = table[last + N_OUTCOMES, c]
            for lane in range(LANES):
                total += table[last + c, lane] * units[0, lane]
            result[prefix, c] = total
    return result


class Examples(NamedTuple):
    """The prefixes that one expert is fitted to.

    The loss is ``sum share * sin^2(metric * outputs, direction)``.

    Attributes:
        ends: Where each prefix's entries in `active` end, after a leading 0.
        active: The expert's rows whose input is 1, ascending for each prefix.
        metric: Scales each output; 0 for a forbidden outcome.
        directions: The unit targets, in that metric.
        shares: The energy that a wholly wrong conditional would cost.
    """

    ends: Array
    active: Array
    metric: Array
    directions: Array
    shares: Array


@vectorised
def _evaluate(
    table: Array,
    examples: Examples,
    weights: Array,
    radial: float,
    is_shaping: bool,
    units: Array,
    scaled: Array,
    gradient: Array,
) -> tuple[float, float]:
    """The cost under `weights`, and the true loss. Fills in the last three arrays.

    Shaping fits the outputs to plus or minus the unit target, which keeps them off 0,
    with the weight `radial` along it. Otherwise only their direction counts.
    """
    ends, active, metric, directions, shares = examples
    last, cost, loss = len(table) - OUTPUT_ROWS, 0.0, 0.0
    back = np.zeros((1, LANES))
    for row in range(len(table)):
        for lane in range(LANES):
            gradient[row, lane] = 0
    for n in range(len(shares)):
        _set(units, n, 1.0, table, 0)
        for k in range(ends[n] + 1, ends[n + 1]):
            _add(units, n, 1.0, table, active[k])
        _activate(units, n, 1.0, units, n)
        along, length = 0.0, TINY
        for c in range(N_OUTCOMES):
            total = table[last + N_OUTCOMES, c]
            for lane in range(LANES):
                total += table[last + c, lane] * units[n, lane]
            total *= metric[n, c]
            scaled[n, c] = total
            along += total * directions[n, c]
            length += total * total
        across = TINY
        for c in range(N_OUTCOMES):
            across += (scaled[n, c] - along * directions[n, c]) ** 2
        sine = across / length
        loss += shares[n] * sine
        if is_shaping:
            miss = along - (1.0 if along >= 0 else -1.0)
            cost += weights[n] * (across + radial * miss * miss)
            of_outputs, of_target = weights[n], weights[n] * (radial * miss - along)
        else:
            cost += weights[n] * sine
            of_outputs = weights[n] / length * (1 - sine)
            of_target = -weights[n] / length * along
        _set(back, 0, 0.0, table, last)
        for c in range(N_OUTCOMES):
            force = of_outputs * scaled[n, c] + of_target * directions[n, c]
            force *= metric[n, c]
            gradient[last + N_OUTCOMES, c] += force
            _add(gradient, last + c, force, units, n)
            _add(back, 0, force, table, last + c)
        _times_slope(back, 0, 1.0, units, n)
        for k in range(ends[n], ends[n + 1]):
            _add(gradient, active[k], 1.0, back, 0)
    return cost, loss


@vectorised
def _gram(
    table: Array,
    examples: Examples,
    weights: Array,
    radial: float,
    is_shaping: bool,
    units: Array,
    scaled: Array,
) -> Array:
    """The Gauss-Newton matrix: its lower triangle, as ``[row, lane, row, lane]``.

    Few inputs of a prefix are 1, and they share one block, so a prefix costs a few
    hundred vector operations whatever the expert's size.
    """
    ends, active, metric, directions, _ = examples
    size, last = len(table), len(table) - OUTPUT_ROWS
    gram = np.zeros((size * LANES * size, LANES))
    curvature, slopes = np.zeros((N_OUTCOMES, LANES)), np.zeros((1, LANES))
    pulled, pushed = np.zeros((N_OUTCOMES, LANES)), np.zeros((N_OUTCOMES, LANES))
    block, ones = np.zeros((LANES, LANES)), np.ones((1, LANES))
    live = np.zeros(N_OUTCOMES, np.int64)
    for n in range(len(weights)):
        length, n_live = TINY, 0
        for c in range(N_OUTCOMES):
            length += scaled[n, c] ** 2
            live[n_live] = c
            n_live += metric[n, c] != 0
        # Along the outputs, refining only resists a change of their length. Else they
        # could pass through zero, where their direction jumps.
        axis = directions if is_shaping else scaled
        weight = weights[n] if is_shaping else weights[n] / length
        relief = weight * (1 - radial * (1 if is_shaping else min(1, 1 / weights[n])))
        relief /= 1.0 if is_shaping else length
        _set(slopes, 0, 1.0, ones, 0)
        _times_slope(slopes, 0, 1.0, units, n)
        for c in range(N_OUTCOMES):
            for d in range(N_OUTCOMES):
                own = weight * (c == d) - relief * axis[n, c] * axis[n, d]
                curvature[c, d] = own * metric[n, c] * metric[n, d]
            _set(pulled, c, 1.0, table, last + c)
            _multiply(pulled, c, 1.0, slopes, 0)
        for c in range(N_OUTCOMES):
            _set(pushed, c, curvature[c, 0], pulled, 0)
            for d in range(1, N_OUTCOMES):
                _add(pushed, c, curvature[c, d], pulled, d)
        for lane in range(LANES):
            _set(block, lane, pulled[0, lane], pushed, 0)
            for c in range(1, N_OUTCOMES):
                _add(block, lane, pulled[c, lane], pushed, c)

        for k in range(ends[n], ends[n + 1]):
            first = active[k] * LANES * size
            for j in range(ends[n], k + 1):
                target = first + active[j]
                for lane in range(LANES):
                    _add(gram, target + lane * size, 1.0, block, lane)
        for i in range(n_live):
            c = live[i]
            bias = ((last + N_OUTCOMES) * LANES + c) * size
            first = (last + c) * LANES * size
            for k in range(ends[n], ends[n + 1]):
                _add(gram, bias + active[k], 1.0, pushed, c)
                target = first + active[k]
                for lane in range(LANES):
                    _add(gram, target + lane * size, units[n, lane], pushed, c)
            _add(gram, bias + last + N_OUTCOMES, 1.0, curvature, c)
            for j in range(n_live):
                d = live[j]
                _add(gram, bias + last + d, curvature[c, d], units, n)
                for lane in range(LANES if j <= i else 0):
                    share = curvature[c, d] * units[n, lane]
                    _add(gram, first + lane * size + last + d, share, units, n)
    return gram.reshape(size * LANES, size * LANES)


@compiled
def _factor(gram: Array, free: Array, damping: float) -> Array:
    """The Cholesky factor of the damped matrix on the entries `free`."""
    own, largest = np.empty((len(free), len(free))), 0.0
    for i in range(len(free)):
        largest = max(largest, gram[free[i], free[i]])
        for j in range(i + 1):
            own[i, j] = gram[free[i], free[j]]
    for i in range(len(free)):
        own[i, i] += max(damping, LEAST_DAMPING * largest)
    return np.linalg.cholesky(own)


@vectorised
def _stepped(table: Array, gradient: Array, factor: Array, free: Array) -> Array:
    """The weights after a Gauss-Newton step."""
    change, result = np.empty(len(free)), table.copy()
    for i in range(len(free)):
        total = gradient[free[i] // LANES, free[i] % LANES]
        for j in range(i):
            total -= factor[i, j] * change[j]
        change[i] = total / factor[i, i]
    for i in range(len(free) - 1, -1, -1):
        own = change[i] / factor[i, i]
        result[free[i] // LANES, free[i] % LANES] -= own
        for j in range(i):
            change[j] -= factor[i, j] * own
    return result


@compiled
def iterate(
    table: Array,
    free: Array,
    examples: Examples,
    weights: Array,
    radial: float,
    is_shaping: bool,
    damping: float,
) -> tuple[Array, float, float]:
    """One iteration, which raises the damping until a step lowers the cost.

    Returns the new weights, their true loss, and the next damping, which is
    infinite if no step helped.
    """
    count = len(weights)
    units, scaled = np.empty((count, LANES)), np.empty((count, N_OUTCOMES))
    first, gradient = np.empty_like(table), np.empty_like(table)
    problem = (examples, weights, radial, is_shaping, units, scaled)
    start, start_loss = _evaluate(table, *problem, first)
    gram = _gram(table, *problem)
    for attempt in range(MAX_RAISES):
        factor = _factor(gram, free, damping)
        best = _stepped(table, first, factor, free)
        cost, loss = _evaluate(best, *problem, gradient)
        taken = 0
        while taken < N_CHORDS:
            further = _stepped(best, gradient, factor, free)
            its_cost, its_loss = _evaluate(further, *problem, gradient)
            if not its_cost < cost:
                break
            best, cost, loss, taken = further, its_cost, its_loss, taken + 1
        if cost < start:
            is_smooth = attempt == 0 and taken == N_CHORDS
            return best, loss, damping / (LOWER_FAST if is_smooth else LOWER)
        damping *= RAISE
    return table, start_loss, np.inf
