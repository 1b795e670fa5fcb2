"""Matrix-free Hermitian eigensolvers, for NumPy and JAX vectors alike."""

from netket_irl.lanczos.plain import plain_lanczos
from netket_irl.lanczos.restarted import restarted_lanczos
from netket_irl.lanczos.result import LanczosResult

__all__ = ["LanczosResult", "plain_lanczos", "restarted_lanczos"]
