"""The command's options."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from netket_irl import __version__
from netket_irl.engines import ARNN, ENGINES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"netket-irl: error: {message} (see {self.prog} --help)\n")


def spin(text: str) -> float:
    """A number such as ``0.5`` or ``1/2``."""
    numerator, _, denominator = text.partition("/")
    return float(numerator) / (int(denominator or 1) or float("nan"))


def count(text: str) -> int:
    """A whole number such as ``100000``, ``100_000`` or ``1e5``."""
    if not (value := float(text)).is_integer():
        raise argparse.ArgumentTypeError(
            f"expected a whole number such as 25000 or 2.5e4, got {text!r}"
        )
    return int(value)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the arguments, or exit with a one-line error."""
    parser = _Parser(
        prog="netket-irl",
        description="Train a neural quantum state for a molecule. Energies are in Ha.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would break whenever a later option shares their letters.
        return commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False
        )

    run = command("run", "Find a molecule's lowest states.")
    scan = command("scan", "Solve a geometry over a range of one coordinate.")
    states = command(
        "states", "Find the lowest state of each spin and irrep, and gaps."
    )
    _add_spectrum(command("spectrum", "Find a molecule's spectral lines, in eV."))
    _add_run(run)
    _add_molecule(states, is_listing=True)
    _add_scan(scan)
    _add_plot(
        command("plot", "Draw convergence from JSON logs, NetKet's own included.")
    )

    arguments = parser.parse_args(argv)
    if arguments.command != "plot":
        _settle_optional_values(arguments, commands.choices[arguments.command])
    return arguments


def _settle_optional_values(
    arguments: argparse.Namespace, parser: argparse.ArgumentParser
) -> None:
    """An option whose value may be left out can have taken the molecule as that."""
    core = arguments.frozen_core
    if isinstance(core, str) and core.lstrip("-").isdecimal():
        arguments.frozen_core = int(core)
    for name in ("frozen_core", "resume"):
        if arguments.molecule is None and isinstance(vars(arguments).get(name), str):
            arguments.molecule = getattr(arguments, name)
            setattr(arguments, name, True)
    if arguments.molecule is None:
        parser.error("a molecule is required")
    if isinstance(arguments.frozen_core, str):
        parser.error(f"--frozen-core takes a number of orbitals, got {core!r}")
    if vars(arguments).get("resume") is True and arguments.checkpoint is None:
        parser.error("--resume needs a file, or --checkpoint FILE")


def _add_molecule(
    parser: argparse.ArgumentParser, is_listing: bool = False, compares: bool = True
) -> list[argparse._ArgumentGroup]:
    parser.add_argument(
        "molecule",
        nargs="?",
        help="a built-in name (H2, LiH, H2O, H2S, NH3, CH4, N2, F2, LiF, LiCl, Li2O), "
        "a geometry such as 'N 0 0 0; N 0 0 1.1', a file with a geometry (XYZ, "
        "Gaussian, ORCA, Psi4, Turbomole, MOL/SDF, PDB), or a file of integrals "
        "(FCIDUMP, OpenFermion)",
    )
    groups = _add_shared(parser, is_listing, compares)
    add = groups[0].add_argument
    add(
        "--electrons",
        type=int,
        metavar="N",
        help="the electrons, for a file of integrals",
    )
    add("--frame", type=int, metavar="I", help="which geometry of a file, from 0")
    return groups


def _add_run(parser: argparse.ArgumentParser) -> None:
    _, network, output = _add_molecule(parser)
    add = network.add_argument
    add(
        "--states",
        type=int,
        default=1,
        metavar="K",
        help="how many states, with their oscillator strengths (default 1)",
    )
    add = output.add_argument
    add("--out", metavar="PREFIX", help="write NetKet's PREFIX.log and PREFIX.mpack")
    add("--checkpoint", metavar="FILE", help="save the whole result as the run goes")
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="FILE",
        help="go on from a checkpoint (default: that of --checkpoint)",
    )


def _add_spectrum(parser: argparse.ArgumentParser) -> None:
    output = _add_molecule(parser, compares=False)[2]
    add = parser.add_argument_group("spectrum").add_argument
    add(
        "--probe",
        choices=("removal", "addition", "dipole", "spin", "charge"),
        default="removal",
        help="ionisation (default), attachment, absorption, or an orbital's S^z or n",
    )
    add(
        "--species",
        choices=("alpha", "beta"),
        default="alpha",
        help="the spin of the electron that is removed or added (default alpha)",
    )
    add("--lines", type=int, metavar="K", help="the lines to converge in each irrep")
    add("--eta", type=float, metavar="EV", help="a line's width in the plot")
    output.add_argument(
        "--out",
        default="spectrum",
        metavar="PREFIX",
        help="write PREFIX.json and PREFIX.png (default spectrum)",
    )


def _add_scan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "molecule", nargs="?", metavar="template", help="such as 'N 0 0 0; N 0 0 {r}'"
    )
    points = parser.add_mutually_exclusive_group(required=True)
    points.add_argument(
        "--range",
        nargs=3,
        type=float,
        metavar=("FIRST", "LAST", "POINTS"),
        help="evenly spaced values, both ends included",
    )
    points.add_argument("--values", nargs="+", type=float, metavar="R", help="a list")
    _add_shared(parser)[2].add_argument(
        "--out",
        default="scan",
        metavar="PREFIX",
        help="write PREFIX.csv, PREFIX.json and PREFIX.png (default scan)",
    )


def _add_shared(
    parser: argparse.ArgumentParser, is_listing: bool = False, compares: bool = True
) -> list[argparse._ArgumentGroup]:
    groups = [parser.add_argument_group(x) for x in ("molecule", "network", "output")]
    add = groups[0].add_argument
    add("--basis", help="a PySCF basis name (default sto-3g)")
    add("--charge", type=int, help="the total charge (default 0, or the file's)")
    add("--spin", type=int, help="n_alpha - n_beta (default 0, or the file's)")
    add("--unit", help="angstrom (default) or bohr")
    add(
        "--frozen-core",
        nargs="?",
        const=True,
        default=False,
        metavar="N",
        help="keep the N lowest orbitals filled (without N: the chemical core)",
    )
    add(
        "--active-space",
        nargs=2,
        type=int,
        metavar=("NE", "NO"),
        help="correlate NE electrons in NO orbitals",
    )
    add(
        "--natural-orbitals",
        type=int,
        metavar="N",
        help="keep N active orbitals: the occupied ones, and the fullest by MP2",
    )
    nargs = "+" if is_listing else None
    add(
        "--irrep",
        nargs=nargs,
        help="pin the irrep: a name such as B1g or Sigma+, or an FCIDUMP's number",
    )
    add("--total-spin", nargs=nargs, type=spin, metavar="S", help="pin S: 0, 1/2, ...")
    add = groups[1].add_argument
    add(
        "--model",
        choices=tuple(ENGINES),
        help="the engine (default: with --accuracy or --max-time a pilot's choice, "
        f"else {ARNN})",
    )
    add(
        "--parameters",
        type=count,
        metavar="N",
        help="the most parameters, such as 20000 or 1e5 (default: by need)",
    )
    add(
        "--accuracy",
        type=float,
        metavar="HA",
        help="grow the network until it is this close to FCI, such as 1e-3",
    )
    add(
        "--max-time",
        type=float,
        metavar="S",
        help="return the best after so many seconds",
    )
    add("--steps", type=int, help="the most steps in all (default 5 for arnn)")
    add("--chunk-size", type=int, metavar="N", help="the most amplitudes taken at once")
    add("--seed", type=int, default=0, help="for the initial weights (default 0)")
    add = groups[2].add_argument
    if compares:
        add("--compare", action="store_true", help="add PySCF's HF, CCSD(T) and FCI")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    return groups


def _add_plot(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="a .log file, or its prefix")
    add("--reference", type=float, metavar="E", help="an energy to measure errors from")
    add(
        "--out",
        default="convergence.png",
        metavar="FILE",
        help="a .png, .pdf or .svg file (default convergence.png)",
    )
