"""Tables, plots and the command."""

import json

import netket as nk
import numpy as np
import pytest
from pyscf import fci, gto, scf

import netket_irl as irl
from netket_irl.cli import main
from netket_irl.errors import InputError, UnsupportedError
from netket_irl.spectra.plots import spectrum_figure, zone_path

EV = 27.211386245988
HYDRIDE = "Li 0 0 0; H 0 0 1.6"


def test_the_command_gives_fcis_ionisation_energy(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solver = fci.FCI(scf.RHF(gto.M(atom=HYDRIDE, verbose=0)).run())
    exact = EV * (solver.kernel(nelec=(1, 2))[0] - solver.kernel(nelec=(2, 2))[0])
    assert main(["spectrum", HYDRIDE, "--out", "ion", "--eta", "0.3"]) == 0
    header, first, *rest = capsys.readouterr().out.splitlines()
    assert "(eV)" in header and float(first.split()[0]) == pytest.approx(
        exact, abs=1e-4
    )
    assert sum(x.startswith("Sum rule") for x in rest) == 2
    stored = json.loads((tmp_path / "ion.json").read_text())
    assert stored["lines"][0]["pole_ev"] == pytest.approx(exact, abs=1e-6)
    assert sum(x["weight"] for x in stored["lines"]) == pytest.approx(2)
    assert (tmp_path / "ion.png").read_bytes().startswith(b"\x89PNG")
    assert main(["spectrum", HYDRIDE, "--eta", "-1"]) == 1
    assert "--eta must be" in capsys.readouterr().err


def test_oscillator_strengths_are_those_between_trained_states():
    ground, *above = irl.solve_states(irl.Molecule(HYDRIDE, total_spin=0), 2)
    found = irl.spectrum(ground, "dipole", show_progress=False)
    line = found.lines()[0]
    assert line["pole"] == pytest.approx(above[0].energy - ground.energy, abs=1e-8)
    strength = ground.oscillator_strength(above[0])
    assert line["label"] == "z" and strength > 0.01
    assert line["oscillator_strength"] == pytest.approx(strength, abs=1e-6)
    assert found.oscillator_strengths[2][0] == pytest.approx(strength, abs=1e-6)
    assert spectrum_figure([found], None).axes[0].get_ylabel() == "oscillator strength"
    with pytest.raises(UnsupportedError, match="above others"):
        irl.spectrum(above[0], "dipole")
    with pytest.raises(InputError, match="not sampled"):
        irl.spectrum(ground, "dipole", n_samples=100)


@pytest.mark.parametrize(
    ("graph", "corners"),
    [
        (nk.graph.Chain(6), [[0], [1], [0]]),
        (nk.graph.Square(4), [[0, 0], [1, 0], [1, 1], [0, 0]]),
        (nk.graph.Triangular([6, 6]), [0, 2 / 3**0.5, 4 / 3, 0]),
    ],
)
def test_the_path_meets_the_zones_corners(graph, corners):
    places, ticks = zone_path(graph)
    steps = np.transpose(np.unravel_index(places[ticks], graph.extent)) / graph.extent
    momenta = 2 * steps @ np.linalg.inv(graph.basis_vectors).T
    found = momenta if np.ndim(corners) == 2 else np.linalg.norm(momenta, axis=1)
    assert found == pytest.approx(np.array(corners))
