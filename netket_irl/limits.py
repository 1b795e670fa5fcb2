"""The stated size limits, checked before memory is taken."""

import re
from collections.abc import Iterator
from pathlib import Path

import psutil

from netket_irl.errors import TooLargeError

# The occupations of one spin fill one 64-bit word.
MAX_ORBITALS = 64
# Orbitals before an active space is cut out. Their integrals take 0.8 GB.
MAX_FILE_ORBITALS = 100
# Hartree-Fock in a larger basis takes hours, before the first step.
MAX_BASIS_FUNCTIONS = 1000

_PROCESS = Path("/proc/self")


def require_orbitals(n_orbitals: int) -> None:
    """Refuse more orbitals than a determinant can hold."""
    if n_orbitals > MAX_ORBITALS:
        raise TooLargeError(
            f"The limit is {MAX_ORBITALS} spatial orbitals, but there are "
            f"{n_orbitals}. Keep the fullest with natural_orbitals "
            "(--natural-orbitals), or use a smaller basis, a frozen core or an active "
            "space."
        )


def require_file_orbitals(n_orbitals: int) -> None:
    """Refuse more orbitals than a file of integrals may hold."""
    if n_orbitals > MAX_FILE_ORBITALS:
        raise TooLargeError(
            f"The limit is {MAX_FILE_ORBITALS} spatial orbitals of integrals, "
            f"but there are {n_orbitals}. Write only those of an active space."
        )


def require_memory(n_bytes: float, purpose: str, remedy: str) -> None:
    """Refuse an allocation that this process cannot make."""
    free = available_memory()
    if n_bytes > free:
        raise TooLargeError(
            f"{purpose} needs {n_bytes / 1e9:.1f} GB, but {free / 1e9:.1f} GB is "
            f"free. {remedy}"
        )


def available_memory() -> int:
    """Return the bytes that this process can still take.

    That is the least of what the machine has free, what its control groups allow (a
    container's or a batch job's), and what ``ulimit -v`` and ``ulimit -d`` leave.
    """
    free = psutil.virtual_memory().available
    return max(0, min([free, *_left_by_control_groups(), *_left_by_ulimit()]))


def _left_by_ulimit() -> Iterator[int]:
    # Only Linux enforces these limits.
    if psutil.LINUX:
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            limit, _ = process.rlimit(kind)
            if limit != psutil.RLIM_INFINITY:
                yield limit - size


def _left_by_control_groups() -> Iterator[int]:
    for group in _control_groups():
        stat = dict(re.findall(r"(\w+) (\d+)", _read(group / "memory.stat")))
        # The kernel drops cached files before it enforces a limit.
        cache = sum(
            int(stat.get(f"total_{name}", stat.get(name, 0)))
            for name in ("active_file", "inactive_file")
        )
        usage = _read(group / "memory.current") or _read(
            group / "memory.usage_in_bytes"
        )
        used = max(0, int(usage or 0) - cache)
        for limit in (
            _read(group / "memory.max"),
            _read(group / "memory.high"),
            _read(group / "memory.limit_in_bytes"),
            # Version 1 reports here the limit of ancestors that a container hides.
            stat.get("hierarchical_memory_limit", ""),
        ):
            if limit.isdigit():
                yield int(limit) - used


def _control_groups() -> Iterator[Path]:
    """The folders of this process's memory groups, and of their visible ancestors."""
    memberships = _read(_PROCESS / "cgroup")
    mounts = _read(_PROCESS / "mountinfo")
    for controller, mount_type in (
        ("", "cgroup2 "),
        (r"(?:\w+,)*memory(?:,\w+)*", r"cgroup \S+ \S*\bmemory\b"),
    ):
        member = re.search(rf"(?m)^\d+:{controller}:(.*)", memberships)
        if not member:
            continue
        group = Path(member[1])
        for root, folder in re.findall(
            rf"(?m)^\S+ \S+ \S+ (\S+) (\S+) .*- {mount_type}", mounts
        ):
            # A container's mount starts at its own group, not at the host's root.
            root = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), root)
            below = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (folder / level for level in (below, *below.parents))


def _read(path: Path) -> str:
    """A kernel file's text, or nothing where the system has no such file."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
