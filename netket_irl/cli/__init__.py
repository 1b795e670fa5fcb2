"""The ``netket-irl`` command. Nothing heavy is imported before it is needed."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

from netket_irl.cli.arguments import parse
from netket_irl.errors import IRLError, IRLWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(argv)
    try:
        # Whatever a library prints must stay out of the result.
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", IRLWarning)
            from netket_irl.cli import commands

            output = getattr(commands, arguments.command)(arguments)
        print(output, flush=True)
        return 0
    except (IRLError, OSError, MemoryError) as error:
        reason = " ".join(str(error).split()) or "out of memory"
        print(f"netket-irl: error: {reason}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("netket-irl: interrupted", file=sys.stderr)
        return 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"netket-irl: warning: {message}", file=sys.stderr)
