"""The ``netket-irl`` command. Nothing heavy is imported before it is needed."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from netket_irl.cli.arguments import parse
from netket_irl.errors import IRLError, IRLWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments, stdout = parse(argv), sys.stdout
    try:
        # Whatever a library prints must stay out of the result.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", IRLWarning)
            from netket_irl.cli import commands

            for output in getattr(commands, arguments.command)(arguments):
                print(output, file=stdout, flush=True)
        return 0
    except (IRLError, OSError, MemoryError) as error:
        return _fail(str(error).strip() or "out of memory")
    except KeyboardInterrupt:
        print("netket-irl: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if not _came_through_pyscf(error):
            raise
        return _fail(
            f"PySCF stopped with {type(error).__name__}: {str(error).rstrip('. ')}. "
            "Check the geometry, the basis, the charge and the spin."
        )


def _fail(reason: str) -> int:
    print("netket-irl: error:", *reason.split(), file=sys.stderr)
    return 1


def _came_through_pyscf(error: Exception) -> bool:
    """PySCF refuses input with exceptions of any type, so only their path tells."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(x.f_globals.get("__name__", "").startswith("pyscf.") for x in frames)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"netket-irl: warning: {message}", file=sys.stderr)
