"""What each way to a lower energy returns."""

from typing import NamedTuple

TOO_SHORT = "the time was too short for an honest error bar; raise max_time"


class Bound(NamedTuple):
    """An energy that is no lower than the ground state's.

    Attributes:
        gain_error: The error of its fall from the network's energy, if the two share
            their samples.
        doubt: Why it may lie above the ground state's; empty if it is that.
    """

    energy: float
    error: float
    doubt: str
    gain_error: float | None = None
