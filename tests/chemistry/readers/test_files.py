import gzip
import json
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, gto

from netket_irl.chemistry.geometry import in_angstrom
from netket_irl.chemistry.readers import (
    files,
    read_fcidump,
    read_file,
    read_openfermion,
    read_xyz,
)
from netket_irl.chemistry.readers.atoms import ELEMENTS
from netket_irl.chemistry.records import Geometry
from netket_irl.errors import (
    InputError,
    IRLError,
    IRLWarning,
    TooLargeError,
    UnsupportedError,
)

XYZ = "2\nÅngström charge=1\nO 0.0 0.0 0.1\nH\u00a00.0 0.7 -0.5\n"
FCIDUMP = """\
! Schrödinger
&FCI NORB=2,NELEC=2,MS2=0,ORBSYM=1,1 /
0.6\u00a01 1 1 1
0.2 2 1 2 1
-1.2 1 1 0 0
0.7 0 0 0 0
"""
UNRESTRICTED = "&FCI NORB=1 IUHF=1 /\n" + "0 0 0 0 0\n".join(
    ["0.6 1 1 1 1\n"] * 3 + ["-1 1 1 0 0\n"] * 2 + ["0.7 0 0 0 0\n"]
)
SPIN_ORBITALS = (
    "&FCI NORB=2 UHF=T /\n1 1 1 1 1\n1 2 2 2 2\n1 1 1 2 2\n"
    "-1 1 1 0 0\n-1 2 2 0 0\n0 0 0 0 0\n"
)
EXTENDED = '1\nProperties=pos:R:3:Z:I:1 pbc="F F F" spin=1\n0 0 0 1\n1\n\nHe 0 0 0\n'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("readers") / "misleading.hdf5"

    def read(data, **options):
        path.write_bytes(data)
        return read_file(path, **options)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_agree(read, pack, encoding, newline):
    geometry, record = (
        read(pack(text.replace("\n", newline).encode(encoding)))
        for text in (XYZ, FCIDUMP)
    )
    assert geometry == Geometry((("O", (0, 0, 0.1)), ("H", (0, 0.7, -0.5))), charge=1)
    assert (record.two_body[0, 0, 0, 0], record.constant) == (0.6, 0.7)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04", "archive"),
        (gzip.compress(XYZ.encode(), mtime=0)[:-9], "gzip file is cut short"),
    ],
)
def test_unreadable_content_is_refused_with_the_name(read, data, message):
    with pytest.raises(InputError, match=f"misleading.hdf5: .*{message}"):
        read(data)


def test_bad_paths_are_refused(tmp_path):
    for path, message in [
        (tmp_path / "absent", "no such file"),
        (tmp_path, "directory"),
        ("a\0b", "no such file"),
        (0, "not by int"),
    ]:
        with pytest.raises(InputError, match=message):
            read_file(path)


def test_integrals_have_no_frames(read):
    with pytest.raises(InputError, match="no frames"):
        read(FCIDUMP.encode(), frame=1)


@pytest.mark.parametrize(
    ("start", "message"), [(b"2\n", "unpacked"), (b"&FCI NORB=500 /", "are 500")]
)
def test_long_file_is_refused_early(read, monkeypatch, start, message):
    monkeypatch.setattr(files, "_CHUNK_BYTES", 100)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1000)
    with pytest.raises(TooLargeError, match=message):
        read(gzip.compress(start + b" " * 2000, mtime=0))


STARTS = {
    "nothing": "",
    "xyz": "3\nwater\n",
    "whole_xyz": XYZ,
    "huge_count": "9999999\n\n",
    "fcidump": "&FCI NORB=60,NELEC=2 /\n",
    "gaussian": "#p hf/sto-3g\n\ntitle\n\n0 1\n",
    "orca": "* xyz 0 1\n",
    "psi4": "molecule {\n",
    "turbomole": "$coord\n",
    "mol": "\n\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n",
    "pdb": "HETATM    1 HE   UNL     1       0.000   0.000   0.000\n",
}


@pytest.mark.parametrize(
    ("start", "filler"),
    [(start, "SCF iteration 12 energy = -76.0267\n") for start in STARTS]
    + [(start, filler) for start in ("xyz", "fcidump") for filler in "x\n\0"]
    + [("nothing", "H 0 0 0\n"), ("nothing", "7\n"), ("fcidump", "0.5 1 1 1 1\n")],
)
def test_an_endless_wrong_file_is_refused_from_its_start(
    read, monkeypatch, start, filler
):
    def endless(read_bytes):
        piece = (filler * (files._CHUNK_BYTES // len(filler))).encode()
        yield STARTS[start].encode() + piece
        yield from [piece] * 8
        pytest.fail("More than 4 MB were read.")

    monkeypatch.setattr(files, "_bounded", endless)
    with pytest.raises(IRLError):
        read(b"")


@pytest.mark.parametrize(
    "reader", [read_file, read_xyz, read_fcidump, read_openfermion]
)
@pytest.mark.parametrize("start", [b"", files.HDF5_SIGNATURE])
def test_a_wrong_gzip_file_is_never_held_whole(tmp_path, reader, start):
    import h5py  # noqa: F401  (so that its import is not counted)

    path = tmp_path / "wrong.gz"
    path.write_bytes(gzip.compress(start) + gzip.compress(b"x" * 2**20) * 30)
    tracemalloc.start()
    try:
        with pytest.raises(InputError):
            reader(path)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_chunks_may_end_anywhere(read, monkeypatch, encoding, newline):
    frames = "".join(XYZ.replace("0.1", f"{z}.0") for z in range(9))
    for size in range(120, 130):
        monkeypatch.setattr(files, "_CHUNK_BYTES", size)
        data = frames.replace("\n", newline).encode(encoding)
        assert [read(data, frame=z).atoms[0][1][2] for z in (0, 5, -1)] == [0, 5, 8]
        data = (FCIDUMP + "! é\n" * 40 + "oops").replace("\n", newline).encode(encoding)
        with pytest.raises(InputError, match="Line 47, 'oops'"):
            read(data)


def test_readers_load_no_heavy_package():
    code = "import sys, netket_irl.chemistry.readers; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "netket", "openfermion", "pyscf"} & set(loaded)


WORDS = st.sampled_from(
    ["", "0", "1", "2", "3", "-1", "0.5", "1e999", "nan", "9" * 30, "\n", "H", "/"]
    + [",", "(", "=", "*", "!", '"', "UHF=T", "IUHF=1", "SYMLZ=1,-1", "charge="]
)


@st.composite
def mutations(draw):
    samples = [XYZ, EXTENDED, FCIDUMP, UNRESTRICTED, SPIN_ORBITALS]
    text = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        end = start + draw(st.sampled_from([0, 1, 1, 2, 12]))
        text = text[:start] + draw(WORDS | st.text(max_size=2)) + text[end:]
    return text.encode()


@settings(max_examples=600)
@given(mutations() | mutations() | st.text().map(str.encode) | st.binary())
def test_anything_gives_a_sound_record_or_our_error(read, data):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", IRLWarning)
            record = read(data)
    except IRLError as error:
        assert len(str(error).splitlines()) == 1
        return
    if isinstance(record, Geometry):
        assert record.atoms
        assert all(s.removeprefix("ghost-") in ELEMENTS for s, _ in record.atoms)
        assert np.isfinite([position for _, position in record.atoms]).all()
    else:
        h, eri = record.one_body, record.two_body
        assert np.isfinite([h.sum(), eri.sum(), record.constant]).all()
        assert (h == h.T).all()
        assert (eri == eri.transpose(1, 0, 2, 3)).all()
        assert (eri == eri.transpose(2, 3, 0, 1)).all()


@pytest.fixture(scope="module")
def answers(user_inputs):
    return json.loads((user_inputs / "expected.json").read_text())


def test_users_geometries_give_their_repulsion(user_inputs, answers):
    for name in answers["xyz"].keys() - {"mgo_periodic_extxyz.xyz"}:
        atoms = in_angstrom(read_file(user_inputs / name, frame=0), None)
        found = gto.M(atom=list(atoms)).energy_nuc()
        assert found == pytest.approx(answers["xyz"][name]["e_nuc"], abs=1e-8), name


def test_users_integrals_give_their_energy(user_inputs, answers):
    refusals = {
        "hande_h2_complex.fcidump": "complex",
        # The eigenvalues of its alpha and beta h differ by 2 mHa.
        "qiskit_oh_spinorbital.fcidump": "unrestricted",
    }
    for name, answer in (answers["fcidump"] | answers["hdf5"]).items():
        if name in refusals:
            with pytest.raises(UnsupportedError, match=refusals[name]):
                read_file(user_inputs / name)
            continue
        record = read_file(user_inputs / name)
        assert record.n_electrons == (answer["nelec"] or None), name
        assert record.spin == answer["ms2"], name
        n_beta = ((record.n_electrons or 4) - record.spin) // 2
        solver = fci.direct_spin1.FCI()
        if record.orbital_irreps and any(record.orbital_irreps):
            solver = fci.direct_spin1_symm.FCI()
            solver.orbsym = np.array(record.orbital_irreps)
            solver.wfnsym = answer.get("irrep_of_lowest", 1) - 1
        solver.verbose = 0
        energy, _ = solver.kernel(
            record.one_body,
            record.two_body,
            answer["norb"],
            (n_beta + record.spin, n_beta),
            ecore=record.constant,
        )
        expected = answer["e_lowest_sector"] or answer["e_if_nelec_4"]
        tolerance = 1e-6 if "c2" in name else 1e-8
        assert energy == pytest.approx(expected, abs=tolerance), name
