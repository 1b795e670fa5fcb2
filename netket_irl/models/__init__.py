"""Shallow wavefunctions for fermions."""

from netket_irl.models.arnn.module import FermionicARNN
from netket_irl.models.backflow.module import FermionicBackflow
from netket_irl.models.spinor.module import SpinorBackflow

__all__ = ["FermionicARNN", "FermionicBackflow", "SpinorBackflow"]
