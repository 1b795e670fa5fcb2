"""The linear method as a preconditioner, where NetKet keeps its own."""

from netket_irl.driver.preconditioner import IRL

__all__ = ["IRL"]
