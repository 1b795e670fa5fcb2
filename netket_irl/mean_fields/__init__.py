"""The mean fields, ordered or not, from which a determinant may start."""

from netket_irl.mean_fields.search import Start, starts

__all__ = ["Start", "starts"]
