"""The spinor backflow's amplitudes, chains and gradients in compiled code.

A move changes the rows of the few electrons near it, so :mod:`.algebra` gives its
amplitude, and accepts it, by an update of low rank. An electron keeps its row when it
moves, which supplies the fermionic signs, also those of the images.

Nothing here checks a bound or allocates: :mod:`.twin` sizes every array.
"""

from typing import Any, NamedTuple

import numpy as np

from netket_irl.models.spinor.algebra import (
    clear,
    copy,
    entry,
    inner,
    ratio,
    row_slopes,
    size_of,
    update,
)
from netket_irl.models.spinor.vectors import (
    WIDTH,
    activated,
    add,
    add_multiple,
    at,
    load,
    pointers,
    store,
    zeros,
)

# A configuration further from the reference is evaluated afresh.
MOST_MOVES = 4
# An inverse with a smaller pivot, or a condition beyond the reciprocal, has lost over
# half of its digits, and is not used.
LEAST_PIVOT = 1e-4
# An update by a ratio beyond this, or its inverse, would lose digits for good.
LARGEST_RATIO = 100.0
# The units of the inner layer. Each costs every electron a sum over its neighbours.
N_INNER = 16
# In `watchers`, it marks a site whose inner units see the other. No 1s add up to it.
SEEN_WITHIN = 64
# The Jastrow factor's charge, spin and evenness of a site: empty, alpha, beta, both.
FEATURES = np.array([[-1, 0, 0, 1], [0, 1, -1, 0], [1, 0, 0, 1]], np.float32)


class Tables(NamedTuple):
    """The model. A *mode* is a site and a spin, and each last axis is whole vectors."""

    near: Any  # [mode, neighbour]: modes of the same spin
    kind: Any  # [mode]: which weights it takes
    hidden: Any  # [kind, neighbour, state, unit]
    output: Any  # [kind, the bias and then each unit, each neighbour and the weight]
    embedding: Any  # [kind, neighbour, state, inner unit]
    mixing: Any  # [kind, neighbour, inner unit, unit]
    orbitals: Any  # `solved` of a bare image
    jastrow: Any  # [feature, site, site]
    watchers: Any  # [site, site]: 1 if the second sees the first
    images: Any  # [image, mode]
    characters: Any  # [image]
    n_sites: int
    n_modes: int
    n_electrons: int
    n_images: int
    reach: int
    inner_reach: int  # 0 without an inner layer
    n_units: int  # even
    has_ramps: bool
    n_unpaired: int  # all of a determinant's electrons
    first_slot: int  # the first electron's column of `solved`; 0 in a determinant
    height: int  # of `solved`
    unit_width: int
    amount_width: int
    row_width: int
    site_width: int
    image_bytes: int  # from one image's `Work` to the next


class Work(NamedTuple):
    """One image of the reference, and of the last trial."""

    modes: Any  # [electron], before the image is taken; in the first image only
    electron_in: Any  # [mode], or -1; in the first image only
    movers: Any  # the electrons of a trial; in the first image only
    targets: Any  # their new modes; in the first image only
    place: Any  # [electron]
    state: Any  # [mode]: its occupation, plus twice that of the other spin
    flips: Any  # the modes that the trial empties and fills, in turn
    changed: Any  # the electrons whose rows it changes
    changed_modes: Any  # where those are in the trial
    swaps: Any
    counts: Any  # see below
    field: Any  # [feature, site]: the Jastrow matrix times the features
    jumps: Any  # [flip, feature]
    touched: Any  # [site]
    stale: Any  # [site]: whether its inner units may not be the reference's
    inner_units: Any  # [mode, inner unit]
    units: Any  # [changed electron, unit]
    weights: Any  # [electron]: its log weight
    amounts: Any  # [changed electron, :]
    solved: Any  # see `algebra`
    rows: Any  # [changed electron, :]
    square: Any
    update: Any
    picked: Any
    values: Any  # see below, in double precision


# In `counts`. An image is *bare* while its reference matrix is the identity.
N_CHANGED, N_FLIPS, IS_BARE = range(3)
# In `values`: the reference's determinant and exponent, and the trial's change of each.
DETERMINANT, EXPONENT, RATIO, RISE = range(4)


class Ties(NamedTuple):
    """Where the gradient goes. Within one row the hidden weights come first."""

    owner: Any  # [mode]: its block of the layers
    present: Any  # [mode, neighbour]
    links: Any  # [mode, neighbour]
    backward: Any  # [kind, each neighbour and the weight, unit]
    unmixing: Any  # [kind, neighbour, unit, inner unit]
    pair: Any  # [site, site]
    n_hidden: int
    n_pairs: int
    output_start: int
    jastrow_start: int
    embedding_start: int
    mixing_start: int
    orbitals_start: int


@inner
def _site(mode: int, n: int) -> int:
    return mode - n if mode >= n else mode


@inner
def _flip(state: Any, mode: int, n: int) -> None:
    state[mode] ^= 1
    state[mode - n if mode >= n else mode + n] ^= 2


@inner
def _new_inner_units(t: Tables, s: Work) -> None:
    """Of the modes that see this trial's moves, or saw the last one's."""
    for p in range(t.n_sites):
        is_seen = s.touched[p] >= SEEN_WITHIN
        if is_seen or s.stale[p]:
            for mode in range(p, t.n_modes, t.n_sites):
                near = at(t.near, mode * t.reach)
                table = at(t.embedding, t.kind[mode] * t.inner_reach * 4 * WIDTH)
                total = zeros(table)
                for r in range(t.inner_reach):
                    total = add(total, load(table, (4 * r + s.state[near[r]]) * WIDTH))
                store(s.inner_units, mode * WIDTH, activated(total, True))
        s.stale[p] = is_seen


@inner
def _mixed(t: Tables, s: Work, mode: int, v: int) -> Any:
    """What the neighbours' inner units add to one vector of a mode's inputs."""
    width = t.unit_width
    table = at(t.mixing, t.kind[mode] * t.inner_reach * N_INNER * width + v)
    a = b = c = d = zeros(table)
    for r in range(t.inner_reach):
        units = at(s.inner_units, t.near[mode * t.reach + r] * WIDTH)
        for j in range(0, N_INNER, 4):
            rows = at(table, (r * N_INNER + j) * width)
            a = add_multiple(a, units[j], load(rows, 0))
            b = add_multiple(b, units[j + 1], load(rows, width))
            c = add_multiple(c, units[j + 2], load(rows, 2 * width))
            d = add_multiple(d, units[j + 3], load(rows, 3 * width))
    return add(add(a, b), add(c, d))


@inner
def _new_rows(t: Tables, s: Work, k: int) -> None:
    """The layers and the rows of the changed electrons, stage by stage so that the
    processor overlaps their sums."""
    reach, width = t.reach, t.unit_width
    if t.inner_reach:
        _new_inner_units(t, s)
    for e in range(k):
        mode = s.changed_modes[e] = s.place[s.changed[e]]
        near = at(t.near, mode * reach)
        for v in range(0, width, WIDTH):
            table = at(t.hidden, t.kind[mode] * reach * 4 * width + v)
            total = _mixed(t, s, mode, v) if t.inner_reach else zeros(table)
            for r in range(reach):
                total = add(total, load(table, (4 * r + s.state[near[r]]) * width))
            store(s.units, e * width + v, activated(total, t.has_ramps))
    width = t.amount_width
    for e in range(k):
        units, kind = at(s.units, e * t.unit_width), t.kind[s.changed_modes[e]]
        for v in range(0, width, WIDTH):
            layer = at(t.output, kind * (1 + t.n_units) * width + v)
            even, odd = load(layer, 0), zeros(layer)
            for j in range(0, t.n_units, 2):
                even = add_multiple(even, units[j], load(layer, (j + 1) * width))
                odd = add_multiple(odd, units[j + 1], load(layer, (j + 2) * width))
            store(s.amounts, e * width + v, add(even, odd))
    width = t.row_width
    for v in range(0, width, WIDTH):
        for e in range(k):
            near = at(t.near, s.changed_modes[e] * reach)
            amounts = at(s.amounts, e * t.amount_width)
            row = zeros(amounts)
            for r in range(reach):
                row = add_multiple(row, amounts[r], load(s.solved, near[r] * width + v))
            store(s.rows, e * width + v, row)


@inner
def _strip(t: Tables, first: Work, image: int) -> None:
    """Set one image to the reference's electrons, and leave it bare."""
    s, n, width = pointers(first, image * t.image_bytes), t.n_sites, t.site_width
    for mode in range(2 * n):
        s.state[mode], s.stale[_site(mode, n)] = 0, 1
    for e in range(t.n_electrons):
        s.place[e], s.weights[e] = t.images[image * t.n_modes + first.modes[e]], 0
        _flip(s.state, s.place[e], n)
    exponent = 0.0
    for c in range(3):
        for v in range(0, width, WIDTH):
            total = zeros(s.field)
            for p in range(n):
                row = load(t.jastrow, (c * n + p) * width + v)
                total = add_multiple(total, FEATURES[c, s.state[p]], row)
            store(s.field, c * width + v, total)
        for p in range(n):
            exponent += FEATURES[c, s.state[p]] * s.field[c * width + p]
    copy(s.solved, t.orbitals, t.height * t.row_width)
    s.values[DETERMINANT], s.values[EXPONENT], s.counts[IS_BARE] = 1, exponent, 1


@inner
def _attempt(t: Tables, first: Work, image: int, n_moves: int) -> None:
    """Find what the moves make of one image's value. The reference stays."""
    s, n, width = pointers(first, image * t.image_bytes), t.n_sites, t.site_width
    for m in range(n_moves):
        target = t.images[image * t.n_modes + first.targets[m]]
        s.flips[2 * m], s.flips[2 * m + 1] = s.place[first.movers[m]], target
        s.place[first.movers[m]] = target
    clear(s.touched, width)
    rise = s.values[EXPONENT] * 0
    for f in range(2 * n_moves):
        p = _site(s.flips[f], n)
        old = s.state[p]
        _flip(s.state, s.flips[f], n)
        for c in range(3):
            jump = FEATURES[c, s.state[p]] - FEATURES[c, old]
            row, felt = at(t.jastrow, (c * n + p) * width), s.field[c * width + p]
            for earlier in range(f):
                felt += s.jumps[3 * earlier + c] * row[_site(s.flips[earlier], n)]
            s.jumps[3 * f + c] = jump
            rise += jump * (2 * felt + jump * row[p])
        for v in range(0, width, WIDTH):
            seen = load(t.watchers, p * width + v)
            store(s.touched, v, add(load(s.touched, v), seen))
    k, is_bare = 0, s.counts[IS_BARE]
    for e in range(t.n_electrons):
        s.changed[k] = e
        k += is_bare | (s.touched[_site(s.place[e], n)] > 0)
    _new_rows(t, s, k)
    for e in range(k):
        rise += s.amounts[e * t.amount_width + t.reach] - s.weights[s.changed[e]]
    s.values[RATIO] = ratio(t, s, k, is_bare)
    s.values[RISE], s.counts[N_CHANGED], s.counts[N_FLIPS] = rise, k, 2 * n_moves
    for f in range(2 * n_moves):
        _flip(s.state, s.flips[f], n)
    for m in range(n_moves):
        s.place[first.movers[m]] = s.flips[2 * m]


@inner
def _accept(t: Tables, first: Work, image: int, least_pivot: float) -> bool:
    """Make one image's last trial its reference, unless that is nearly singular."""
    s, n = pointers(first, image * t.image_bytes), t.n_sites
    k = np.int64(s.counts[N_CHANGED])
    if not update(t, s, k, s.counts[IS_BARE], least_pivot):
        return False
    for e in range(k):
        s.weights[s.changed[e]] = s.amounts[e * t.amount_width + t.reach]
    for f in range(s.counts[N_FLIPS]):
        _flip(s.state, s.flips[f], n)
        s.place[first.movers[f >> 1]] = s.flips[f]
        for c in range(3):
            field = at(s.field, c * t.site_width)
            pulls = at(t.jastrow, (c * n + _site(s.flips[f], n)) * t.site_width)
            for v in range(0, t.site_width, WIDTH):
                new = add_multiple(load(field, v), s.jumps[3 * f + c], load(pulls, v))
                store(field, v, new)
    s.values[DETERMINANT] *= s.values[RATIO]
    s.values[EXPONENT] += s.values[RISE]
    s.values[RATIO], s.values[RISE], s.counts[IS_BARE] = 1, 0, 0
    return True


@inner
def _term(t: Tables, first: Work, image: int, level: float) -> Any:
    values = pointers(first, image * t.image_bytes).values
    weight = np.exp(values[EXPONENT] + values[RISE] - level)
    return t.characters[image] * values[DETERMINANT] * values[RATIO] * weight


@inner
def _amplitude(t: Tables, first: Work, n_moves: int) -> tuple[Any, float]:
    """``value, level``: after the moves, psi is ``value * exp(level)``."""
    for image in range(t.n_images):
        _attempt(t, first, image, n_moves)
    level = (first.values[EXPONENT] + first.values[RISE]).real
    value = first.values[RATIO] * 0
    for image in range(t.n_images):
        value += _term(t, first, image, level)
    return value, level


@inner
def _begin(t: Tables, first: Work, x: Any) -> tuple[Any, float]:
    """Make occupations `x` the reference, with bare images, and give its amplitude."""
    e = 0
    for mode in range(t.n_modes):
        first.modes[e], first.electron_in[mode] = mode, e if x[mode] else -1
        e += x[mode]
    for image in range(t.n_images):
        _strip(t, first, image)
    return _amplitude(t, first, np.int64(0))


@inner
def _moves_to(t: Tables, first: Work, x: Any, reference: Any) -> tuple[int, int]:
    """List the moves from the reference to `x`, and give their number and sign."""
    n_left = n_filled = passed = 0
    for mode in range(t.n_modes):
        if x[mode] != reference[mode]:
            if x[mode]:
                first.targets[n_filled] = mode
                n_filled += 1
            else:
                first.movers[n_left] = first.electron_in[mode]
                n_left += 1
    if n_left <= MOST_MOVES:
        # Laplace's sign, from the places of the rows before and after.
        for m in range(n_left):
            passed += first.movers[m]
            for mode in range(first.targets[m]):
                passed += x[mode]
    return n_left, 1 - 2 * (passed & 1)


@entry
def amplitudes(
    tables: Tables,
    work: Work,
    x: Any,
    order: Any,
    is_base: Any,
    values: Any,
    levels: Any,
) -> None:
    """``psi = values * exp(levels)`` on the rows of `x` in `order`.

    Each is reached from the last reference. A base becomes the reference, as does a
    row that is too far. The first must be a base.
    """
    t, first = pointers(tables, 0), pointers(work, 0)
    reference, is_new = at(x, 0), False
    for i in range(len(order)):
        row, n_moves, sign = at(x, order[i] * t.n_modes), MOST_MOVES + 1, 1
        if not is_base[i]:
            n_moves, sign = _moves_to(t, first, row, reference)
        if n_moves > MOST_MOVES:
            values[order[i]], levels[order[i]] = _begin(t, first, row)
            reference, is_new = row, True
            continue
        if is_new:
            for image in range(t.n_images):
                _accept(t, first, image, LEAST_PIVOT)
            is_new = False
        value, levels[order[i]] = _amplitude(t, first, n_moves)
        values[order[i]] = sign * value


@entry
def walk(
    tables: Tables,
    work: Work,
    x: Any,
    swaps: Any,
    bars: Any,
    visited: Any,
    logs: Any,
    taken: Any,
) -> None:
    """Advance the chains `x` in place, and count each one's moves in `taken`.

    ``swaps[chain, link, step]`` holds two pairs of modes, whose occupations are
    swapped if ``log |psi|`` then rises by more than the step's bar. After each link,
    `visited` gets the occupations, and `logs` their ``log |psi|``.
    """
    t, first = pointers(tables, 0), pointers(work, 0)
    for chain in range(len(x)):
        filled = at(x, chain * t.n_modes)
        for link in range(swaps.shape[1]):
            # Afresh, so that the rounding of the updates cannot add up.
            value, level = _begin(t, first, filled)
            log = np.log(abs(value)) + level
            for image in range(t.n_images):
                _accept(t, first, image, LEAST_PIVOT)
            for step in range(swaps.shape[2]):
                n_moves = 0
                for pair in range(2):
                    p = swaps[chain, link, step, 2 * pair]
                    q = swaps[chain, link, step, 2 * pair + 1]
                    first.movers[n_moves] = first.electron_in[p if filled[p] else q]
                    first.targets[n_moves] = q if filled[p] else p
                    n_moves += filled[p] != filled[q]
                if not n_moves:
                    continue
                value, level = _amplitude(t, first, n_moves)
                new = np.log(abs(value)) + level
                # A chain on a zero of the state takes any move, until it has left.
                if log > -np.inf and not new - log > bars[chain, link, step]:
                    continue
                log, taken[chain] = new, taken[chain] + 1
                for m in range(n_moves):
                    e, target = first.movers[m], first.targets[m]
                    filled[first.modes[e]], filled[target] = 0, 1
                    first.modes[e], first.electron_in[target] = target, e
                for image in range(t.n_images):
                    s = pointers(first, image * t.image_bytes)
                    is_mild = (
                        1 / LARGEST_RATIO < size_of(s.values[RATIO]) < LARGEST_RATIO
                    )
                    is_mild &= not s.counts[IS_BARE]
                    if not (is_mild and _accept(t, first, image, LEAST_PIVOT)):
                        _strip(t, first, image)
                        _attempt(t, first, image, np.int64(0))
                        _accept(t, first, image, LEAST_PIVOT)
            logs[chain, link] = log
            for mode in range(t.n_modes):
                visited[chain, link, mode] = filled[mode]


@inner
def _add_to(out: Any, factor: Any, vector: Any, length: int) -> None:
    """It runs over to a whole vector, so `vector` must end in zeros."""
    for v in range(0, length, WIDTH):
        store(out, v, add_multiple(load(out, v), factor, load(vector, v)))


@inner
def _to_inputs(slopes: Any, units: Any, length: int, is_ramp: bool) -> None:
    """From the slopes by some units to those by their inputs."""
    for j in range(length):
        square = units[j] * units[j]
        flat = max(np.float32(1) - square, np.float32(0))
        rising = square / (np.float32(0.25) + square)
        slopes[j] *= rising if is_ramp else flat * np.sqrt(flat)


@inner
def _add_inner_gradient(
    t: Tables, s: Work, ties: Ties, mode: int, by_inputs: Any, out: Any
) -> None:
    """What passes from the inputs of one electron's units to the inner layer."""
    reach, n_hidden, by_inner = t.reach, ties.n_hidden, s.picked
    for r in range(t.inner_reach):
        other, present = t.near[mode * reach + r], ties.present[mode * reach + r]
        units = at(s.inner_units, other * WIDTH)
        for j in range(N_INNER):
            to = ties.mixing_start + (r * N_INNER + j) * n_hidden
            _add_to(at(out, to), present * units[j], by_inputs, n_hidden)
        layer = at(ties.unmixing, (t.kind[mode] * t.inner_reach + r) * n_hidden * WIDTH)
        total = zeros(out)
        for j in range(n_hidden):
            total = add_multiple(total, by_inputs[j], load(layer, j * WIDTH))
        store(by_inner, 0, total)
        _to_inputs(by_inner, units, np.int64(N_INNER), np.bool_(True))
        for seen in range(t.inner_reach):
            place = other * reach + seen
            to = ties.embedding_start + (4 * seen + s.state[t.near[place]]) * N_INNER
            _add_to(at(out, to), ties.present[place], by_inner, np.int64(N_INNER))


@inner
def _add_gradient(t: Tables, s: Work, ties: Ties, share: Any, out: Any) -> None:
    """That of one image, just accepted from bare, times its `share` of psi."""
    n, k, reach, n_hidden = t.n_sites, t.n_electrons, t.reach, ties.n_hidden
    by_amounts, by_inputs = s.update, at(s.update, t.amount_width)
    n_columns = t.first_slot + t.n_unpaired
    for e in range(k):
        mode, units = s.place[e], at(s.units, e * t.unit_width)
        near, links = at(t.near, mode * reach), at(ties.links, mode * reach)
        clear(by_amounts, t.amount_width)
        for r in range(reach):
            by_amounts[r] = share * s.solved[near[r] * t.row_width + t.first_slot + e]
        by_amounts[reach] = share
        layer = at(ties.backward, t.kind[mode] * (reach + 1) * t.unit_width)
        for v in range(0, t.unit_width, WIDTH):
            total = zeros(out)
            for r in range(reach + 1):
                row = load(layer, r * t.unit_width + v)
                total = add_multiple(total, by_amounts[r], row)
            store(by_inputs, v, total)
        _to_inputs(by_inputs, units, n_hidden, t.has_ramps)
        _add_inner_gradient(t, s, ties, mode, by_inputs, out)
        row_slopes(t, s, e)
        for r in range(reach):
            by_amounts[r] *= links[r]
            to = ((ties.owner[mode] * reach + r) * 4 + s.state[near[r]]) * n_hidden
            _add_to(at(out, to), ties.present[mode * reach + r], by_inputs, n_hidden)
            amount = share * s.amounts[e * t.amount_width + r]
            to = ties.orbitals_start + near[r] * n_columns
            _add_to(at(out, to), amount, s.rows, n_columns)
        to = ties.output_start + ties.owner[mode] * (1 + n_hidden) * (reach + 1)
        for j in range(1 + n_hidden):
            unit = units[j - 1] if j else np.float32(1)
            _add_to(at(out, to + j * (reach + 1)), unit, by_amounts, reach + 1)
    for c in range(3):
        by_pairs = at(out, ties.jastrow_start + c * ties.n_pairs)
        for p in range(n):
            own = FEATURES[c, s.state[p]]
            if own:
                by_pairs[ties.pair[p * n + p]] += share
                for q in range(p):
                    both = 2 * own * FEATURES[c, s.state[q]]
                    by_pairs[ties.pair[p * n + q]] += both * share


@entry
def gradients(tables: Tables, work: Work, ties: Ties, x: Any, out: Any) -> None:
    """Add those of ``log psi`` to the rows of `out`, which have a vector to spare."""
    t, first, places = pointers(tables, 0), pointers(work, 0), pointers(ties, 0)
    for i in range(len(x)):
        value, level = _begin(t, first, at(x, i * t.n_modes))
        for image in range(t.n_images if value != 0 else 0):
            share = _term(t, first, image, level) / value
            if share != 0 and _accept(t, first, image, 0.0):
                s = pointers(first, image * t.image_bytes)
                _add_gradient(t, s, places, share, at(out, i * out.shape[1]))
