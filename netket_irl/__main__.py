"""``python -m netket_irl`` is the ``netket-irl`` command."""

from netket_irl.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
