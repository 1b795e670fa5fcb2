import pytest
from pyscf import gto

from netket_irl import Molecule
from netket_irl.chemistry.geometry import settled
from netket_irl.chemistry.readers import read_file, read_xyz, xyz
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import InputError, IRLWarning, TooLargeError, UnsupportedError

pytestmark = pytest.mark.filterwarnings("error")

ROWS = "O 0.0 0.0 0.1\nH 0.0 0.7 -0.5\n"
ATOMS = (("O", (0, 0, 0.1)), ("H", (0, 0.7, -0.5)))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return read_xyz(tmp_path / "input", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        f"2\nhydroxyl\n{ROWS}",
        f"  2 atoms\n\n{ROWS}\n\n",
        f"2\n{ROWS}",
        f"2\n17\n{ROWS}",
        f"2\n1 0.5 0.25 0.125\n{ROWS}",
        f"A title\n\n2\n# comment\n{ROWS}",
        f"2\nhydroxyl\n{ROWS}".replace("\n", "\n\n"),
        ROWS,
        f"```xyz\n{ROWS}```\n",
        "2\n\n8\t0\t0\t1*^-1\t-0.4\nh1\t0\t.7\t-5D-1\t0.4\n1.0 36.2 39.7 40.1\nO\tO\n",
        "2,,,\nhydroxyl,,,\nO,0,0,0.1\nH,0,0.7,-0.5\n,,,\n",
        "2\n\nO,,0,,0,,0.1\nH,,0,,0.7,-0.5\n",
        "2;;;\n;;;\nO;0;0;0,1\nH;0;0,7;-0,5\n",
        "2\nProperties=pos:R:3:m:R:1:Z:I:1\n0 0 .1 16.0 8\n0 .7 -.5 1.0 1\n",
        "2\n\nO 0.0 0.0 0.1 T T\nH 0.0 0.7 \u22120.5 F T",
        f'2\nLattice="9 0 0 0 9 0 0 0 9" pbc="F F F" units=eV\n{ROWS}',
    ],
)
def test_layouts_of_one_molecule_agree(read, text):
    assert read(text) == Geometry(ATOMS)


@pytest.mark.parametrize(
    ("comment", "expected"),
    [
        ("charge=-1 multiplicity=3", (None, -1, 2)),
        ('Charge = "+1.0", Mult = 1', (None, 1, 0)),
        ("charge=1,mult=3", (None, 1, 2)),
        ("charge: -1 energy: -75.1", (None, -1, None)),
        ('note="charge=2" partial_charge=0.3', (None, None, None)),
        ("spin=1", (None, None, 1)),
        ("spin=2", (None, None, 1)),
        ("spin=3 charge=1", (None, 1, 2)),
        ("units=Bohr", ("bohr", None, None)),
    ],
)
def test_comment_gives_unit_charge_and_spin(read, comment, expected):
    assert read(f"2\n{comment}\n{ROWS}") == Geometry(ATOMS, *expected)


WATER = "O 0 0 0\nH 0 1.43 1.11\nH 0 -1.43 1.11\n"
NOTHING = (None, None, None)


@pytest.mark.parametrize(
    ("heading", "expected", "doubt"),
    [
        *(
            (f"3{x}\nwater", ("bohr", None, None), None)
            for x in (" au", "au", ", Bohr", " (a.u.)", " # bohr", " AU", "\tau")
        ),
        ("3 ang\nwater", ("angstrom", None, None), None),
        ("3 au\n1 2 H2O", ("bohr", None, None), "charge"),
        ("3 charge=2\nwater", (None, 2, None), None),
        *(
            (f"3\n{comment}", expected, doubt)
            for expected, doubt, comments in (
                (NOTHING, "charge", ["1 2", "+1,2", "1.0 2 water", "# 1 2"]),
                ((None, 0, 0), None, ["0 1", "0 1 -76.02"]),
                ((None, 0, None), "spin", ["charge=0 spin=2"]),
                (NOTHING, "charge spin", ["2 3", "triplet dication"]),
                (NOTHING, "charge", ["q=2", "id = A | q = 2 | S = 0", "water 2+"]),
                (
                    (None, 2, None),
                    None,
                    ["charge 2", "chg=2", "water (charge +2)", "Total charge: 2.0"]
                    + ["charge = 2+", "net charge of 2.", '{"charge": 2, "e": -1.5}'],
                ),
                (
                    (None, -1, 1),
                    None,
                    ["charge -1 multiplicity 2", "Charge: -1, spin multiplicity: 2"]
                    + ["charge/mult: -1 2", "charge, multiplicity = -1, 2"]
                    + ["chg=-1|2S+1=2", "charge:-1,mult:2", "anion charge=-1 2S=1"],
                ),
                (
                    ("bohr", None, None),
                    None,
                    ["coordinates in a.u.", "Geometry (Bohr)", "units: atomic units"]
                    + ["E = -76.02 a.u., positions in bohr", "E=-76.0 coords in au"],
                ),
                (
                    NOTHING,
                    "unit",
                    ["(a.u.)", "H2O (a.u.)", "in Bohr", "bohr", "frame 3 [au]"],
                ),
                (
                    NOTHING,
                    "unit",
                    ["r = 1.81 bohr", "R=1.8 a.u.", "Bohr model", "converted from bohr"]
                    + ["bohr to angstrom"],
                ),
                (NOTHING, "charge", ["1 1", "water cation", "H2O+", "w_charge_2"]),
                (NOTHING, "spin", ["triplet water", "S=1", "0 3"]),
                (
                    NOTHING,
                    None,
                    ["-76.02", "E = -76.02 a.u.", "Energy (a.u.): -76.02", "-76.02 au"]
                    + [
                        "energy: -5.07 gnorm: 0.0004 xtb: 6.4.1",
                        "frame 1 2",
                        "12",
                        "1 10",
                    ]
                    + [
                        "1 2 3",
                        "1,2-diol",
                        "2 0.5",
                        "q=0.25",
                        "Au 13 on water",
                        "H2O - opt",
                    ]
                    + [" i = 1, time = 0.500, E = -17.2", "Mulliken charge = 0.3"]
                    + ["gradient 1e-4 Eh/bohr", "energy unit = au", "charge 0.35 moved"]
                    + [
                        "B3LYP/6-31+G* 2 steps",
                        "charge transfer 2",
                        "UHF 6-31G",
                        "geometry of atomic O",
                    ],
                ),
            )
            for comment in comments
        ),
    ],
)
def test_what_people_write_is_read_or_refused(read, heading, expected, doubt):
    found = read(f"{heading}\n{WATER}")
    assert (found.unit, found.charge, found.spin) == expected
    assert " ".join(found.doubts) == (doubt or "")
    arguments = {"charge": 0, "spin": 0, "unit": "bohr"}
    assert settled(found, **arguments)[1:] == (0, 0)
    for name in found.doubts:
        with pytest.raises(InputError, match=f"in doubt. Give `{name}`"):
            settled(found, **arguments | {name: None})


def test_arguments_win_and_settle_a_doubt(tmp_path):
    (path := tmp_path / "cation").write_text(f"3 au\n1 2\n{WATER}")

    def hartree_fock(**options):
        return pytest.approx(gto.M(atom=WATER, verbose=0, **options).RHF().run().e_tot)

    found = Molecule.from_file(path, charge=1)
    assert found.hf_energy == hartree_fock(unit="bohr", charge=1, spin=1)
    assert Molecule.from_xyz(path, charge=0, unit="ang").hf_energy == hartree_fock()
    assert Molecule(f"3 au\nchg=1\n{WATER}").n_electrons == (5, 4)


def test_frames(read):
    text = f"2\n\n{ROWS}notes\n\n1\ncharge=1\n7 0 0 0\n1\n3\nHe 0 0 1\n"
    with pytest.warns(IRLWarning, match="3 frames.*--frame"):
        assert read(text).atoms == ATOMS
    assert read(text, frame=0).atoms == ATOMS
    assert read(text, frame=1) == Geometry((("N", (0, 0, 0)),), charge=1)
    assert read(text, frame=-1).atoms == (("He", (0, 0, 1)),)
    with pytest.raises(InputError, match="3 frame.*from 0 to 2"):
        read(text, frame=3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3\nwater\n{ROWS}", "as 3, but 2 follow"),
        (f"3\n\n{ROWS}2\n\n{ROWS}", "as 3, but 2 follow"),
        (f"{10**15}\n\n{ROWS}", "but 2 follow"),
        (f"1\n\n{ROWS}", "line 4 holds one more"),
        ("0\n\n", "at least one atom"),
        ("2\n\nO 0 0 0\nH 0 0.7", "line 4, 'H 0 0.7' has 3"),
        (f"3\n\nQq 0 0 0\n{ROWS}", "line 3, 'Qq'"),
        ("1\n\nH,0,0,1,5\n", "decimal"),
        ("2\n\nO,0,0,0.1,-0.4\nH,0,,-0.5,0.4\n", "line 4.*empty cell"),
        ("2\n\nO\t\t0\t0.1\t-0.4\nH\t0\t0.7\t-0.5\t0.4\n", "line 3.*empty cell"),
        (f"2\ncharge=0.5\n{ROWS}", "line 2, charge='0.5'"),
        (f"2\nmultiplicity=0\n{ROWS}", "multiplicity is 0"),
        (f"2\nunits=nm\n{ROWS}", "unit is nm"),
        (f"2\nProperties=species:S:1\n{ROWS}", "does not locate"),
        (f"2\nProperties=id:I:1:species:S:1:pos:R:3\n{ROWS}", "fewer columns"),
        ('{\n"a": [\n1\n]\n}\n', "neither XYZ"),
        ("&FCI NORB=1 /\n", "FCIDUMP, not a geometry"),
    ],
)
def test_refusal_names_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        f'2\nLattice="4 0 0 0 4 0 0 0 4"\n{ROWS}',
        f'2\nLattice="4 0 0 0 4 0 0 0 4" pbc="F F T"\n{ROWS}',
        f"2\n\n{ROWS}VEC1 4 0 0\n",
        f"{ROWS}Tv 4 0 0\n",
    ],
)
def test_crystal_is_refused(read, text):
    with pytest.raises(UnsupportedError, match="crystal"):
        read(text)


def test_too_many_atoms_are_refused(read, monkeypatch):
    monkeypatch.setattr(xyz, "MAX_ATOMS", 1)
    with pytest.raises(TooLargeError, match="limit is 1"):
        read(f"2\n\n{ROWS}")


def test_users_crystal_is_refused(user_inputs):
    with pytest.raises(UnsupportedError, match="crystal"):
        read_file(user_inputs / "mgo_periodic_extxyz.xyz")
