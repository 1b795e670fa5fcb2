import contextlib
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.spatial.distance import pdist

from netket_irl.chemistry.geometry import in_angstrom, parse_geometry, settled
from netket_irl.chemistry.readers import read_file
from netket_irl.errors import InputError, IRLError, IRLWarning, UnsupportedError

pytestmark = pytest.mark.filterwarnings(
    "error::netket_irl.errors.IRLWarning", "ignore:Only the atoms"
)

# Every sample is the water cation, a doublet.
WATER = [("O", (0, 0, 0.1)), ("H", (0, 0.8, -0.5)), ("H", (0, -0.8, -0.5))]
ANGLE = math.degrees(2 * math.atan2(0.8, 0.6))


def rows(layout="{s} {x} {y} {z}", scale=1.0, atoms=WATER):
    return "".join(
        layout.format(i=i, s=s, x=scale * x, y=scale * y, z=scale * z) + "\n"
        for i, (s, (x, y, z)) in enumerate(atoms, 1)
    )


def mol(atoms=WATER, bonds=((1, 2, 1), (1, 3, 1)), properties="", mark="3D"):
    return (
        f"962\n  Editor  0101260000{mark}\n\n"
        f"{len(atoms):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000\n"
        + rows("{x:10.4f}{y:10.4f}{z:10.4f} {s:3} 0  0  0  0  0  0", atoms=atoms)
        + "".join(f"{a:3}{b:3}{kind:3}  0\n" for a, b, kind in bonds)
        + f"{properties}M  END\n"
    )


def pdb(atoms=WATER, tail="  1.00  0.00          {s:>2}"):
    start = "HETATM{i:5} {s:>2}{i:<2} UNL A   1    "
    return rows(start + "{x:8.3f}{y:8.3f}{z:8.3f}" + tail, atoms=atoms)


ROWS, IN_BOHR = rows(), rows(scale=1 / BOHR)
Z_MATRIX = "O\nH 1 r\nH 1 r 2 a\n"
SAMPLES = {
    "gaussview": "%chk=w.chk\n%mem=1GB\n# opt ub3lyp/6-31g(d)\n geom=connectivity\n\n"
    f"Title Card Required\n\n1 2\n{ROWS}\n 1 2 1.0 3 1.0\n 2\n 3\n\n",
    "gaussian_bohr": f"! note\n#P HF Units=(AU)\n\n2\n\n+1,2\n{IN_BOHR}",
    "gaussian_flags": "# hf/gen\n\n\n\n1 2 1 2 0 1\n"
    + rows("{s}(Fragment=1, Iso=2) -1 {x} {y} {z}")
    + "\nO H 0\n6-31G\n****\n",
    "gaussian_types": "#t hf\n\nt\n\n1 2\n" + rows("{s}-{s}W--0.4,{x},{y},{z}"),
    "gaussian_scan": f"#n hf\n\nt\n\n1 2\n{Z_MATRIX}\nr 1.0 S 5 0.1\n\na={ANGLE}\n",
    "gzmat": f"!Keywords\n#\n\n \n\n1  2\n{Z_MATRIX}Variables:\nr= 1.\na= {ANGLE}",
    "orca": f"# note\n! UHF def2-SVP\n%pal nprocs 2 end\n*xyz 1 2\n{ROWS}*\n",
    "orca_bohr": f"! HF Bohrs\n* XYZ +1 2 # cation\n{IN_BOHR.rstrip()} *",
    "orca_extras": "* xyz 1 2\n"
    + rows('{s}(1) {x}$ {y} {z} M = 2.0 newgto "6-31g**" end')
    + "DA 1 1 1\n*\n",
    "orca_int": f"* int 1 2\nO 0 0 0 0 0 0\nH 1 0 0 1. 0 0\nH 1 2 0 1. {ANGLE} 0\n*\n",
    "orca_gzmt": f"* gzmt 1 2\nO\nH 1 1.0\nH 1 1.0 2 {ANGLE}\n*\n",
    "orca_block": "%coords\n CTyp xyz\n Charge 1\n Mult 2\n Units Bohrs\n coords\n"
    f"{IN_BOHR} end\nend\n",
    "psi4": f"memory 1 GB\nmolecule w {{\n1 2\n{Z_MATRIX}r = 1\n}}\nw.a = {ANGLE}\n"
    "set basis cc-pvdz\nenergy('scf')\n",
    "psi4_api": f'import psi4\nw = psi4.geometry("""\n1 2\n{IN_BOHR}units bohr\n""")',
    "psi4_bare": f"# water\n\n1 2\n{ROWS}",
    "z_matrix": f"1 2\nO1\nH1 O1 r\nH2 O1 r H1 a\n\nr 1.0\na {ANGLE}\n",
    "turbomole": "$coord\n"
    + rows("{x} {y} {z} {s} f", 1 / BOHR).lower()
    + "$user-defined bonds\n$eht charge=1 unpaired=1\n$end\n",
    "xtb": "$chrg 1\n$spin 1\n$coord angs\n" + rows("{x} {y} {z} {s}") + "$end\n",
    "sdf": mol(properties="M  CHG  1   1   1\nM  RAD  1   1   2\n")
    + "> <NAME>\nwater\n\n$$$$\n",
    "v3000": "\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\n"
    "M  V30 COUNTS 3 2 0 0 0\nM  V30 BEGIN ATOM\n"
    + rows("M  V30 {i}0 {s} {x} {y} {z} 0").replace(
        "0.1 0", "0.1 0 CHG=1 -\nM  V30 RAD=2"
    )
    + "M  V30 END ATOM\nM  V30 BEGIN BOND\nM  V30 1 1 10 20\nM  V30 2 1 10 30\n"
    "M  V30 END BOND\nM  V30 END CTAB\nM  END\n",
    "xyz": f"3\ncharge=1 mult=2 * xyz 0 1\n{ROWS}",
}
PDB_SAMPLES = {
    "elements": "CRYST1    1.000    1.000    1.000\n" + pdb() + "CONECT    1    2\nEND",
    "names_only": pdb(tail=""),
    "no_columns": "\n".join(" ".join(line.split()) for line in pdb().split("\n")),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    (folder / "water.xyz").write_text(f"3\n\n{ROWS}")

    def read(text, **options):
        (folder / "input").write_text(text, encoding="utf-8")
        return read_file(folder / "input", **options)

    return read


def assert_is_water(geometry):
    symbols, positions = zip(*in_angstrom(geometry, None))
    assert symbols == ("O", "H", "H")
    np.testing.assert_allclose(pdist(positions), [1, 1, 1.6], atol=1e-12)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_format_gives_the_same_ion_from_a_file_or_a_string(read, name):
    for geometry in (read(SAMPLES[name]), parse_geometry(SAMPLES[name])):
        assert_is_water(geometry)
        assert (geometry.charge, geometry.spin) == (1, 1)


@pytest.mark.parametrize("name", PDB_SAMPLES)
def test_pdb_layouts_agree(read, name):
    geometry = read(PDB_SAMPLES[name])
    assert_is_water(geometry)
    assert (geometry.charge, geometry.spin) == (None, None)


def test_pdb_charges_names_and_locations(read):
    assert read(pdb().replace(" O\n", " O1+\n")).charge == 1
    line = "{:6}    1 {} ALA A   1       0.000   0.000   0.000\n"
    assert read(line.format("HETATM", "CA  ")).atoms[0][0] == "Ca"
    with pytest.raises(InputError, match="may be C or Cl"):
        read(line.format("HETATM", " CL "))
    first, *others = pdb().splitlines(keepends=True)
    twice = [first[:16] + letter + first[17:] for letter in "AB"]
    assert_is_water(read("".join(twice[1:] + others)))
    with pytest.raises(InputError, match="Line 2.*alternative"):
        read("".join(twice + others))
    with pytest.raises(UnsupportedError, match="periodic cell"):
        read("CRYST1    9.000    9.000    9.000\n" + pdb())


def test_a_z_matrix_may_start_with_an_atomic_number(read):
    assert_is_water(read(f"8\n1 1 1.0\n1 1 1.0 2 {ANGLE}\n"))


def test_orca_follows_its_xyz_file(read):
    geometry = read("! HF\n* xyzfile -1 2 water.xyz\n")
    assert_is_water(geometry)
    assert (geometry.charge, geometry.spin) == (-1, 1)


@pytest.mark.parametrize(
    "text",
    [
        "#p hf/sto-3g\n\nt\n\n0 1\nHe 0 0 0\nHe-Bq(Fragment=2) 0 0 2\nBq 0 0 1\n",
        "* xyz 0 1\nHe 0 0 0\nHe : 0 0 2\n*\n",
        "molecule {\nHe\n--\nGh(He) 1 2\n}\n",
        "3\n\nHe 0 0 0\nX 0 0 1\n@He 0 0 2\n",
    ],
)
def test_ghosts_keep_their_basis_and_lose_their_electrons(read, text):
    molecule = gto.M(atom=list(read(text).atoms))
    assert (molecule.nao, molecule.nelectron) == (2, 2)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gaussview", r"'opt ub3lyp/6-31g\(d\)'"),
        ("gaussian_flags", "6-31G"),
        ("gaussian_scan", "S 5 0.1"),
        ("orca", "'UHF def2-SVP'"),
        ("orca_extras", "6-31g"),
        ("psi4", "set basis cc-pvdz; energy"),
    ],
)
def test_what_is_not_used_is_named(read, name, words):
    with pytest.warns(IRLWarning, match=words):
        read(SAMPLES[name])


@pytest.mark.parametrize("name", ["gzmat", "orca_block", "psi4_api", "xtb"])
def test_a_file_of_only_a_geometry_gives_no_warning(read, name):
    with warnings.catch_warnings(action="error"):
        read(SAMPLES[name])


@pytest.mark.parametrize(
    "layout",
    [
        lambda atoms: mol(atoms, ()) + "$$$$\n",
        lambda atoms: f"MODEL 1\n{pdb(atoms)}ENDMDL\n",
        lambda atoms: f"molecule {{\n{rows(atoms=atoms)}}}\n",
    ],
)
def test_frames_of_other_formats(read, layout):
    text = layout(WATER) + layout([("He", (0, 0, 1))])
    with pytest.warns(IRLWarning, match="2 frames"):
        assert_is_water(read(text))
    assert read(text, frame=-1).atoms == (("He", (0, 0, 1)),)


# Four long bonds saturate a carbon.
TETRAHEDRON = [("C", (0, 0, 0))] + [
    ("Si", 1.1 * np.array(x))
    for x in [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
]


def line_of(symbols, distance):
    return [(symbol, (0, 0, i * distance)) for i, symbol in enumerate(symbols)]


@pytest.mark.parametrize(
    "atoms",
    [line_of("NN", 1.1), line_of("CO", 1.128), line_of("OO", 1.208)]
    + [line_of("OCO", 1.16), line_of(["Li", "O", "Li"], 1.6), TETRAHEDRON],
)
def test_whole_molecules_need_no_hydrogen(read, atoms):
    assert len(read(pdb(atoms)).atoms) == len(read(mol(atoms, ())).atoms) == len(atoms)


def test_mol_charge_column_and_radical_centres(read):
    hydroxide = mol(WATER[:2], [(1, 2, 1)]).replace("O   0  0", "O   0  5")
    assert (read(hydroxide).charge, read(hydroxide).spin) == (-1, None)
    oxygen = mol(line_of("OO", 1.2), [(1, 2, 1)], "M  RAD  2   1   2   2   2\n")
    with pytest.raises(InputError, match="how they couple. Give `spin`"):
        settled(read(oxygen), None, None, None)
    assert settled(read(oxygen), None, 2, None)[1:] == (0, 2)


FLAT = [(s, (y, z, 0)) for s, (_, y, z) in WATER]
DRAWN = [("C", (0, 0, 0)), ("N", (1.5, 0, 0)), ("H", (-1.5, 0, 0))]


def test_a_flat_molecule_is_a_geometry_if_the_header_says_so(read):
    assert_is_water(read(mol(FLAT)))
    unmarked = read(mol(FLAT, mark=""))
    with pytest.raises(InputError, match="2D drawing.*Give `unit`"):
        settled(unmarked, None, None, None)
    assert settled(unmarked, None, None, "angstrom")[0] == read(mol(FLAT)).atoms


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (mol(FLAT, mark="2D"), InputError, "2D drawing"),
        (mol(DRAWN, [(1, 2, 3), (1, 3, 1)], mark=""), InputError, "2D drawing"),
        (mol(line_of("CO", 1.43), [(1, 2, 1)]), InputError, "leaves out hydrogens"),
        (mol(WATER[:1], ()), InputError, "leaves out hydrogens"),
        (mol(WATER[:2], [(1, 2, 1)]), InputError, "leaves out hydrogens"),
        (pdb(line_of("CCO", 1.5)), InputError, "leaves out hydrogens"),
        (pdb(line_of("CO", 1.43) + [("H", (0, 0.9, 1.75))]), InputError, "Atom 1 .C."),
        (pdb(line_of("CO", 1.21)), InputError, "leaves out hydrogens"),
        (pdb(line_of("CC", 1.2)), InputError, "leaves out hydrogens"),
        (pdb(WATER[:1]), InputError, "leaves out hydrogens"),
        (mol()[:-8], InputError, "cut short"),
        (mol().replace("  3  2  0", "  2  0  0"), InputError, "counts line"),
        (pdb()[:-45], InputError, "Line 3"),
        (f"* xyz 0 1\n{ROWS}", InputError, "not closed"),
        (f"* xyz\n{ROWS}*", InputError, "not a charge"),
        ("* xyzfile 0 1 absent.xyz\n", InputError, "absent.xyz.*no such file"),
        (f"* xyz 0 1\n{ROWS}Q 0.5 0 0 3\n*", IRLError, "line 5"),
        ("* xyz 0 1\nH 0 0 0 Z = 1.5\n*", UnsupportedError, "nuclear charge"),
        (f"molecule {{\n{ROWS}", InputError, "not closed"),
        ("molecule {\nH\nH 1 __import__('os')\n}", InputError, "not a finite"),
        ("molecule {\npubchem:water\n}", UnsupportedError, "List them"),
        (f"==> Input File <==\nmolecule {{\n{ROWS}}}", InputError, "output"),
        ("%chk=a\n# hf geom=allcheck\n\n", InputError, "no line of charge"),
        (f"# hf\n\nt\n\n0 1\n{ROWS}Tv 3 0 0\n", UnsupportedError, "crystal"),
        (f"# hf units=rad\n\nt\n\n0 1\n{ROWS}", UnsupportedError, "'rad'"),
        (f"# oniom(hf:uff)\n\nt\n\n0 1\n{ROWS}", UnsupportedError, "ONIOM"),
        ("$coord\n0 0 0 he\n$periodic 3\n$end", UnsupportedError, "crystal"),
        ("$coord file=coord\n$end", InputError, "another file"),
        ("$coord\n0 0 0 he\n", InputError, "not closed"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusal_names_the_cause(read, text, error, message):
    with pytest.raises(error, match=message):
        read(text)


WORDS = ["", " ", "\n", "\n\n", "0", "-1", "9" * 30, "X", "*", "$", "#", "=", "(", "é"]


@settings(max_examples=500)
@given(st.data())
def test_a_damaged_file_gives_a_geometry_or_our_error(read, data):
    text = data.draw(st.sampled_from([*SAMPLES.values(), *PDB_SAMPLES.values()]))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(text)))
        end = start + data.draw(st.sampled_from([0, 1, 3, 20]))
        text = text[:start] + data.draw(st.sampled_from(WORDS)) + text[end:]
    with contextlib.suppress(IRLError), warnings.catch_warnings():
        warnings.simplefilter("ignore", IRLWarning)
        assert np.isfinite([position for _, position in read(text).atoms]).all()


@pytest.mark.parametrize(
    ("inside", "after", "expected"),
    [
        ("r = 0.74", "energy('scf')\nm.r = 1.5\nenergy('scf')", (0.74, None, None)),
        (
            "r = 0.74",
            "m.r = 1.2\nm.R = 1.5\noptimize('scf')\nm.r = 2",
            (1.5, None, None),
        ),
        ("r = 0.74\nr = 0.9\n1 2", "", (0.9, 1, 1)),
        ("0 3", "rs = [0.8, 0.9]\nfor x in rs:\n  m.r = x\n  energy('a')", (0.8, 0, 2)),
        ("", "m.set_variable('r', 0.7)\nm.set_multiplicity(3)", (0.7, None, 2)),
        ("r = 1", "energy('a')\nm.set_molecular_charge(1)", (1, None, None)),
        ("r = 1\n1 2\n--\nHe 2 3 1 a\na = tda\n1 2", "", (1, 2, 2)),
    ],
)
def test_psi4_is_read_as_at_its_first_calculation(tmp_path, inside, after, expected):
    (tmp_path / "job").write_text(f"molecule m {{\nH\nH 1 r\n{inside}\n}}\n{after}\n")
    found = read_file(tmp_path / "job")
    length = math.dist(found.atoms[0][1], found.atoms[1][1])
    assert (length, found.charge, found.spin) == pytest.approx(expected)
