"""The shallow autoregressive fermion model."""

from netket_irl.models.arnn import FermionicARNN

__all__ = ["FermionicARNN"]
