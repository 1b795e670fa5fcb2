import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import gto
from pyscf.data import elements, nist

from netket_irl.chemistry.geometry import in_angstrom, parse_geometry
from netket_irl.chemistry.readers.atoms import ELEMENTS
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, IRLError

N2 = (("N", (0.0, 0.0, 0.0)), ("N", (0.0, 0.0, -1.112)))


@pytest.mark.parametrize(
    "geometry",
    [
        "N 0 0 0; N 0 0 -1.112",
        "\n  n 0 0 0\r\n\r\n  N 0. .0 -1.112;\n",
        "N;0;0;0\nN;0,0;0;-1,112;",
        "N 0 0 0\uff1bN 0 0 \uff0d\uff11\uff0e112",
        "N,0,0,0;N, 0, 0, -1.112",
        "N\t0\t0\t0\nN\t0\t0\t-1,112",
        "# dinitrogen; stretched\nN 0 0 0 ! first\nN 0 0 -1.112 # second",
        "7 0 0 0; 7 0 0 -0.1112D+01",
        "N1 0 0 0; N_2 0 0 -1112*^-3",
        "\ufeffN\u00a00 0 0; N 0 0 \u22121.112",
        [("N", (0, 0, 0)), (7, np.array([0, 0, -1.112]))],
        [["N", 0, 0, 0], ["n", "0", "0", "-1.112"]],
        ["N 0 0 0", "N 0 0 -1.112"],
        np.array([[7, 0, 0, 0], [7, 0, 0, -1.112]]),
        zip(np.array([b"N", b"N"]), [(0, 0, 0), (0, 0, -1.112)]),
    ],
)
def test_spellings_of_one_molecule_agree(geometry):
    assert parse_geometry(geometry) == Geometry(N2)


@pytest.mark.parametrize(
    ("text", "symbol"),
    [("N", "N"), ("N 0 0 0", "N"), ("XE", "Xe"), ("cl2", "Cl"), ("D", "H")],
)
def test_lone_atom_is_at_the_origin(text, symbol):
    assert parse_geometry(text).atoms == ((symbol, (0, 0, 0)),)


def test_periodic_table_matches_pyscf():
    assert list(ELEMENTS) == elements.ELEMENTS[1:119]


@pytest.mark.parametrize(
    "text",
    [
        "N; N 1 1.1",
        "O; H 1 0.96; H 1 0.96 2 104.5",
        "O; O 1 1.45; H 1 0.97 2 100; H 2 0.97 1 100 3 115; F 4 2 2 70 1 -40",
        "C; C 1 1.2; H 1 1.06 2 180; H 2 1.06 1 180 3 0",
    ],
)
def test_z_matrix_matches_pyscf(text):
    found = [position for _, position in parse_geometry(text).atoms]
    expected = [position for _, position in gto.mole.from_zmatrix(text)]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "O1; O2 O1 1.45; H1 O1 .97 O2 100; H2 o2 .97 O1 100 3 -115",
        "O\nO 1 roo\nH 1 r 2 a\nH 2 R 1 a 3 -d 0\n\nroo=1.45\nr = .97, a = 100\nd 115",
        "B1 = 1.45; O; O 1 B1; H 1 B2 2 100; H 2 B2 1 100 3 -115; Variables:; B2 0.97",
    ],
)
def test_labels_and_variables_give_the_plain_z_matrix(text):
    expected = gto.mole.from_zmatrix("O; O 1 1.45; H 1 .97 2 100; H 2 .97 1 100 3 -115")
    found = [position for _, position in parse_geometry(text).atoms]
    np.testing.assert_allclose(found, [x for _, x in expected], atol=1e-10)


def test_dummy_atoms_place_others_and_vanish():
    atoms = parse_geometry("C; X 1 1; O 1 1.2 X 90; O 1 1.2 X 90 3 180").atoms
    assert [symbol for symbol, _ in atoms] == ["C", "O", "O"]
    assert np.linalg.norm(np.subtract(atoms[1][1], atoms[2][1])) == pytest.approx(2.4)


def test_an_arbitrary_dihedral_and_an_idle_variable_are_refused():
    with pytest.raises(InputError, match="arbitrary"):
        parse_geometry("C; C 1 1; C 2 1 1 180; H 1 1 2 120 3 0; H 3 1 2 120 1 90")
    with pytest.raises(InputError, match="variable.*charge"):
        parse_geometry("H 0 0 0; charge = 1")


@pytest.mark.parametrize(
    "label",
    [
        "ghost-O",
        "X-O",
        "GHOST:O",
        "ghost_o1",
        "@O",
        "Gh(O)",
        "gh(O_a)",
        "O:",
        "O-Bq",
        "bqO",
    ]
    + ["O :"],
)
def test_ghost_spellings(label):
    geometry = parse_geometry(f"Xe 0 0 0; {label} 0 0 2")
    assert geometry.atoms == (("Xe", (0, 0, 0)), ("ghost-O", (0, 0, 2)))


def test_labels_are_kept_as_typed():
    assert parse_geometry("O 0 0 0; X1 1 1 1; H1 0 0 1").labels == ("O", "H1")
    assert parse_geometry("O 0 0 0; 1 0 0 1; @H 0 0 2").labels == ()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("O 0 0 0; H 0 0 1", (None, None, None)),
        ("-1 1; O 0 0 0; H 0 0 1; units au", ("bohr", -1, 0)),
        ("# HF/sto-3g\n\nunits bohr\n\n0 3\nO\nno_com\nsymmetry c1", ("bohr", 0, 2)),
        ("1 2; He 0 0 0; --; 0 2; H 0 0 3", (None, 1, 2)),
        ("1 2; He 0 0 0; --; H 0 0 3; --; @H 0 0 6", (None, 1, 2)),
        ("1 1; --; 1 2; He 0 0 0; --; 0 2; H 0 0 3", (None, 1, 0)),
    ],
)
def test_a_string_states_its_unit_charge_and_spin(text, expected):
    geometry = parse_geometry(text)
    assert (geometry.unit, geometry.charge, geometry.spin) == expected


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ("", "no atoms"),
        ([], "no atoms"),
        (None, "not NoneType"),
        ("N 0 0 0; Qq 0 0 1", "atom 2, 'Qq' is not an element"),
        ("119 0 0 0", "not an element"),
        ("ghost 0 0 0; H 0 0 1", "names no element"),
        ("X 0 0 0", "ghost"),
        ("ghost-H 0 0 0", "ghost"),
        ("H: 0 0 0", "ghost"),
        ([(0, (0, 0, 0))], "ghost"),
        ("N 0 0 0\nN 0 0 nan", "line 2, 'nan' is not a finite"),
        ("N 0 0 1e999", "not a finite"),
        ([("N", (0, 0, np.inf))], "not a finite"),
        ([("N", (0, 0, 1j))], "not a finite"),
        ("N 0 0 1+1", "not a finite"),
        ("N 0 0 0 N 0 0 1", "8 field"),
        ([("N", (0, 0))], "3 field"),
        ("N; N 0 0 1", "Z-matrix"),
        ("N; N 2 1.1", "earlier atoms"),
        ("N; N 1 r", "'r' is not a finite"),
        ("O; H 1 1; H 1 1 2 99; F H 1 1 90 2 0", "'H' does not single out"),
        ("N; N 1 r; r=1; r=2", "two values"),
        ("N; N 1 r; r=2*0.5", "not a finite"),
        ("N 0 0 0; N 1.1", "2 field"),
        ("N 0 0 0; 0 1; N 0 0 1", "charge and multiplicity"),
        ("0 0; N 0 0 0", "multiplicity is 0"),
        ("N 0 0 0; units nm", "unknown"),
        ("O; H 1 1; H 1 1 2 200", "0 to 180"),
    ],
)
def test_refusal_names_the_cause(geometry, message):
    with pytest.raises(InputError, match=message):
        parse_geometry(geometry)


@pytest.mark.parametrize(
    ("stated", "asked", "scale"),
    [
        (None, None, 1),
        (None, "Ångström", 1),
        ("angstrom", "Å", 1),
        (None, "a.u.", nist.BOHR),
        ("bohr", None, nist.BOHR),
        ("bohr", "Bohr", nist.BOHR),
    ],
)
def test_units(stated, asked, scale):
    assert in_angstrom(Geometry(N2, stated), asked)[1] == ("N", (0, 0, -1.112 * scale))


@pytest.mark.parametrize(("unit", "message"), [("nm", "unknown"), ("ang", "in bohr")])
def test_unknown_or_conflicting_unit_is_refused(unit, message):
    with pytest.raises(InputError, match=message):
        in_angstrom(Geometry(N2, "bohr"), unit)


def test_coincidence_is_judged_in_angstrom_across_cells():
    geometry = parse_geometry("H 0 0 -0.006; O 1 1 1; H 0 0 0.006")
    assert len(in_angstrom(geometry, None)) == 3
    with pytest.raises(InputError, match=r"1 \(H\) and 3 \(H\) coincide"):
        in_angstrom(geometry, "bohr")


WORDS = st.sampled_from(["H", "o", "8", "0", "1", "2", "-1.5", "90", "1e400", "X", ","])
ROWS = st.lists(st.lists(WORDS, max_size=7).map(" ".join), max_size=5).map(";".join)
LEAVES = st.none() | st.floats() | st.integers() | WORDS
NESTED = st.lists(
    st.lists(LEAVES | st.lists(LEAVES, max_size=4), max_size=4), max_size=3
)


@pytest.mark.filterwarnings("ignore::netket_irl.errors.IRLWarning")
@given(st.text() | ROWS | NESTED)
def test_anything_gives_atoms_or_our_error(geometry):
    with contextlib.suppress(IRLError):
        atoms = in_angstrom(parse_geometry(geometry), None)
        assert atoms
        assert all(s in ELEMENTS and np.isfinite(xyz).all() for s, xyz in atoms)
