"""Notice hydrogens that a structure file leaves out."""

from collections.abc import Sequence

import numpy as np

from netket_irl.chemistry.readers.atoms import ELEMENTS, Site
from netket_irl.errors import InputError

_VALENCE_ELECTRONS = {"B": 3, "C": 4, "Si": 4, "N": 5, "P": 5, "O": 6, "S": 6, "Se": 6}
_VALENCE_ELECTRONS |= dict.fromkeys(["F", "Cl", "Br", "I"], 7)
# Pauling's rule: a bond shorter by this many angstrom has e times the order.
_ORDER_LENGTH = 0.3
# For 0, 1, 2, ... neighbours, a sum of such orders just above that of a molecule
# without its hydrogens. With more neighbours an atom is saturated.
_LEAST_ORDERS = {"C": (1, 3.2, 3.2, 2.9), "N": (1, 2.3, 2.3), "O": (1, 1.05)}
# Diatomics that are whole above this order. C2 is as long as acetylene or ethylene.
_DIATOMICS = {"CO": 2.1, "CS": 2.0, "CN": 2.3, "NN": 2.0, "NO": 1.9, "OO": 1.3}


def usual_valence(symbol: str, charge: int) -> int:
    """The bonds that complete an atom's octet; 0 where no hydrogen is implied."""
    if symbol not in _VALENCE_ELECTRONS:
        return 0
    electrons = _VALENCE_ELECTRONS[symbol] - charge
    return max(0, min(electrons, 8 - electrons))


def require_saturated(sites: Sequence[Site], charges: Sequence[int]) -> None:
    """Refuse a neutral C, N or O whose neighbours are too few or too far for it."""
    from pyscf.data.nist import BOHR
    from pyscf.data.radii import COVALENT

    numbers = [
        ELEMENTS.index(x.symbol) + 1 if x.symbol in ELEMENTS else 0 for x in sites
    ]
    radii = BOHR * COVALENT.take(numbers, mode="clip")
    positions = np.array([site.position for site in sites])
    formula = "".join(sorted(site.symbol for site in sites))
    for index, (site, charge) in enumerate(zip(sites, charges)):
        if charge or site.symbol not in _LEAST_ORDERS:
            continue
        distances = np.linalg.norm(positions - site.position, axis=1)
        distances[index] = np.inf
        orders = np.exp((radii + radii[index] - distances) / _ORDER_LENGTH)
        # Second neighbours would add up to a bond that is not there.
        orders = orders[orders > np.exp(-1)]
        least = _LEAST_ORDERS[site.symbol][len(orders) :]
        if least and orders.sum() < _DIATOMICS.get(formula, least[0]):
            raise missing_hydrogens(index, site)


def missing_hydrogens(index: int, site: Site) -> InputError:
    """The refusal of a structure in which this atom lacks hydrogens."""
    return InputError(
        f"Atom {index + 1} ({site.symbol}) has too few bonds, so the file leaves out "
        "hydrogens. Add them in an editor or, if the molecule is whole, give it as XYZ."
    )
