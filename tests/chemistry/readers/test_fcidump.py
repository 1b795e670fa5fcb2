import itertools

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto
from pyscf.tools import fcidump

from netket_irl.chemistry.readers import read_fcidump
from netket_irl.chemistry.readers.fcidump import parse_fcidump
from netket_irl.chemistry.readers.text import Text
from netket_irl.errors import (
    InputError,
    IRLError,
    IRLWarning,
    TooLargeError,
    UnsupportedError,
)

pytestmark = pytest.mark.filterwarnings("error::netket_irl.errors.IRLWarning")

HEADER = "&FCI NORB=2,NELEC=2,MS2=0,\n ORBSYM=1,5,\n ISYM=1,\n&END\n"
BODY = """\
0.67 1 1 1 1
0.18 2 1 2 1
0.66 2 2 1 1
0.70 2 2 2 2
-1.25 1 1 0 0
-0.47 2 2 0 0
0.71 0 0 0 0
"""
ONE_BODY = np.diag([-1.25, -0.47])
TWO_BODY = ao2mo.restore(1, np.array([0.67, 0, 0.18, 0.66, 0, 0.70]), 2)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "input").write_text(text)
        return read_fcidump(tmp_path / "input")

    return read


def rows(tensor, numbers=None, digits=16):
    """List every nonzero element, renumbering each axis by ``numbers``."""
    numbers = numbers or [np.arange(len(tensor)) + 1] * tensor.ndim
    return "".join(
        f"{tensor[tuple(index)]:.{digits}e} "
        + " ".join(str(axis[i]) for axis, i in zip(numbers, index))
        + " 0 0" * (tensor.ndim == 2)
        + "\n"
        for index in np.argwhere(np.abs(tensor) > 1e-12)
    )


def transform(eri, left, right):
    matrices = left.conj(), left, right.conj(), right
    return np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, *matrices, optimize=True)


def spectrum(h, eri):
    """All energies of one alpha and one beta electron."""
    n, one = len(h), np.eye(len(h))
    coulomb = eri.transpose(0, 2, 1, 3).reshape(n * n, n * n)
    return np.linalg.eigvalsh(np.kron(h, one) + np.kron(one, h) + coulomb)


@pytest.fixture(scope="module")
def lih():
    """Integrals in the orbitals 1s, 2s, px, py, pz and H 1s, orthonormalised."""
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g")
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    c = vectors / np.sqrt(values) @ vectors.T
    h = c.T @ (mol.intor("int1e_kin") + mol.intor("int1e_nuc")) @ c
    return h, transform(mol.intor("int2e"), c, c)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + BODY,
        " $fci norb = 2 nelec=2 ms2=0 orbsym=1 5 isym=1 uhf=.false. $end\n" + BODY,
        "! a/b\n&FCI\nNORB =2 ,\n!NORB=9 /\nNELEC=2,MS2=0,TITLE='a/b',TOL=1.0E-9,\n"
        "ORBSYM=1*1,\n5,OCC=2*0,ISYM=1 /\n" + BODY.rstrip(),
        "&FCI NORB=2,NELEC=2,MS2=0,ORBSYM(1)=1,ORBSYM(2)=5,ISYM=1 &\n" + BODY,
        HEADER + BODY.replace("0.67", "0.067D+01").replace("0.18", "18d-2"),
        HEADER + BODY.replace("0.67", "6.7-001"),
        HEADER + BODY.replace("\n", " ! note\n\n").replace(" ", "\t"),
        HEADER + BODY.replace(" ", ", "),
        HEADER + BODY.replace(".", ","),
        HEADER + "0.66 1 1 2 2\n0.18 1 2 2 1\n" + BODY,
        HEADER + BODY + "-0.58 1 0 0 0\n0.67 2 0 0 0\n",
        HEADER + "".join(reversed(BODY.splitlines(keepends=True))),
        HEADER + "".join(x.replace(" ", " 0.0 ", 1) for x in BODY.splitlines(True)),
        HEADER
        + "".join(f"({x}".replace(" ", ",0.0) ", 1) for x in BODY.splitlines(True)),
        HEADER.replace("ISYM", "SYMLZ=0,0,ISYM") + BODY,
    ],
)
def test_dialects_of_one_hamiltonian_agree(read, text):
    record = read(text)
    np.testing.assert_array_equal(record.one_body, ONE_BODY)
    np.testing.assert_array_equal(record.two_body, TWO_BODY)
    assert (record.constant, record.n_electrons, record.spin) == (0.71, 2, 0)
    assert (record.orbital_irreps, record.first_irrep, record.irrep) == ((0, 4), 1, 0)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [("", (None, None)), ("NELEC=0,MS2=0", (None, 0)), ("NELEC=3,MS2=-2", (3, -2))],
)
def test_electron_counts_are_passed_on(read, keys, expected):
    record = read(f"&FCI NORB=2 {keys} /\n{BODY}")
    assert (record.n_electrons, record.spin) == expected


@pytest.mark.parametrize(
    ("keys", "extra", "expected"),
    [
        ("ORBSYM=1,5 ISYM=5", "", ((0, 4), 1, 4)),
        ("ORBSYM=1,5 ISYM=0", "", ((0, 4), 1, None)),
        ("ORBSYM=0,5 ISYM=1", "", ((0, 5), 0, None)),
        ("ORBSYM=0,15 ISYM=5", "", ((0, 5), 0, 5)),
        ("ORBSYM=1,5 ISYM=1", "0.01 2 1 0 0\n", (None, 1, None)),
        ("ORBSYM=1,5 ISYM=1", "0.01 2 1 1 1\n", (None, 1, None)),
        ("ORBSYM=1 ISYM=1", "", (None, 1, None)),
        ("ORBSYM=Ag,B1u", "", (None, 1, None)),
        ("ISYM=1", "", (None, 1, None)),
    ],
)
def test_labels_are_kept_only_if_obeyed(read, keys, extra, expected):
    record = read(f"&FCI NORB=2 {keys} /\n{extra}{BODY}")
    assert (record.orbital_irreps, record.first_irrep, record.irrep) == expected


def test_model_may_omit_the_diagonal_of_h(read):
    record = read("&FCI NORB=2 /\n2 1 1 1 1\n2 2 2 2 2\n1 1 2 0 0\n0 0 0 0 0")
    assert spectrum(record.one_body, record.two_body)[0] == pytest.approx(1 - 5**0.5)


def test_real_orbitals_of_equal_density_stay_as_they_are(read):
    body = "1 1 1 1 1\n1 2 2 2 2\n1 1 1 2 2\n1 1 2 2 1\n-1 1 1 0 0\n1 2 2 0 0\n"
    record = read(f"&FCI NORB=2 /\n{body}0 0 0 0 0")
    assert spectrum(record.one_body, record.two_body)[0] == pytest.approx(1 - 5**0.5)


def test_long_file_from_pyscf(tmp_path):
    n, rng = 22, np.random.default_rng(0)
    pairs = n * (n + 1) // 2
    h, eri = rng.normal(size=(n, n)), rng.normal(size=pairs * (pairs + 1) // 2)
    path = tmp_path / "FCIDUMP"
    fcidump.from_integrals(str(path), h + h.T, eri, n, 4, nuc=1.5)
    record = read_fcidump(path)
    np.testing.assert_allclose(record.one_body, h + h.T, atol=1e-14)
    np.testing.assert_allclose(record.two_body, ao2mo.restore(1, eri, n), atol=1e-14)
    text = path.read_text()
    path.write_text(text + "oops\n")
    with pytest.raises(InputError, match=f"Line {len(text.splitlines()) + 1}, 'oops'"):
        read_fcidump(path)


def unrestricted_text(layout, h, eri, digits=16, spoil=None):
    n = len(h)
    u = np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]
    blocks = [eri, transform(eri, u, u), transform(eri, np.eye(n), u), h, u.T @ h @ u]
    if spoil is not None:
        blocks[spoil] = blocks[spoil] * 1.001
    a = b = np.arange(n) + 1
    if layout == "molpro":
        keys, end = f"NORB={n} IUHF=1", "0.0 0 0 0 0\n"
    elif layout == "interleaved":
        keys, end, a, b = f"NORB={2 * n} UHF=.TRUE.", "", 2 * a - 1, 2 * a
        keys += " ORBSYM=" + "1," * (2 * n)
    else:
        keys, end, b = f"NORB={n}", "", a + n
    numbers = [[a] * 4, [b] * 4, [a, a, b, b], [a, a], [b, b]]
    if layout == "interleaved":
        blocks[2], numbers[2] = blocks[2].transpose(2, 3, 0, 1), [b, b, a, a]
    body = "".join(rows(x, axes, digits) + end for x, axes in zip(blocks, numbers))
    return f"&FCI {keys} /\n{body}1.5 0 0 0 0\n"


@pytest.mark.parametrize("digits", [16, 7])
@pytest.mark.parametrize("layout", ["molpro", "interleaved", "beyond_norb"])
def test_rotated_beta_orbitals_give_the_alpha_integrals(read, lih, layout, digits):
    record = read(unrestricted_text(layout, *lih, digits))
    np.testing.assert_allclose(record.one_body, lih[0], atol=1e-7)
    np.testing.assert_allclose(record.two_body, lih[1], atol=1e-7)
    assert record.constant == 1.5
    assert record.orbital_irreps == ((0,) * 6 if layout == "interleaved" else None)


@pytest.mark.parametrize("spoil", [1, 2, 4])
@pytest.mark.parametrize("layout", ["molpro", "interleaved", "beyond_norb"])
def test_spin_dependence_in_any_block_is_refused(read, lih, layout, spoil):
    with pytest.raises(UnsupportedError, match="unrestricted.*no rotation"):
        read(unrestricted_text(layout, *lih, spoil=spoil))


def lz_text(h, eri, keys, phase=1):
    u = np.eye(6, dtype=complex)
    u[2:4, 2:4] = np.array([[1, phase], [-1j, 1j * phase]]) / np.sqrt(2)
    body = rows(transform(eri, u, u).real) + rows((u.conj().T @ h @ u).real)
    return f"&FCI NORB=6 {keys} /\n{body}0.0 0 0 0 0\n"


@pytest.mark.parametrize(
    ("keys", "phase"), list(itertools.product(["SYMLZ=0,0,-1,1,0,0", ""], [1, -1]))
)
def test_lz_orbitals_become_real(read, lih, keys, phase):
    record = read(lz_text(*lih, keys, phase))
    eri = record.two_body
    np.testing.assert_array_equal(eri, eri.transpose(1, 0, 2, 3))
    found, expected = spectrum(record.one_body, eri), spectrum(*lih)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    found = fci.direct_spin1.kernel(record.one_body, eri, 6, (3, 1))[0]
    assert found == pytest.approx(fci.direct_spin1.kernel(*lih, 6, (3, 1))[0], abs=1e-8)


def test_lz_orbitals_in_a_magnetic_field_are_refused(read, lih):
    h = lih[0].astype(complex)
    h[2, 3], h[3, 2] = 0.01j, -0.01j
    with pytest.raises(UnsupportedError, match="Lz-adapted"):
        read(lz_text(h, lih[1], "SYMLZ=0,0,-1,1,0,0"))


def test_symlz_that_the_integrals_disobey_is_ignored(read):
    record = read(f"&FCI NORB=2 SYMLZ=0,1 /\n{BODY}")
    np.testing.assert_array_equal(record.two_body, TWO_BODY)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (BODY, InputError, "no &FCI header"),
        (f"&FCI NORB=2\n{BODY}", InputError, "never ends"),
        (f"&FCI NELEC=2 /\n{BODY}", InputError, "NORB is absent"),
        (f"&FCI NORB=two /\n{BODY}", InputError, "NORB='two'"),
        (f"&FCI NORB=2 NELEC=-2 /\n{BODY}", InputError, "NELEC=-2"),
        ("&FCI NORB=101 /\n", TooLargeError, "100 spatial.*101"),
        ("&FCI NORB=202 UHF=T /\n", TooLargeError, "100 spatial.*101"),
        (f"&FCI NORB=2 TREL=.TRUE. /\n{BODY}", UnsupportedError, "relativistic"),
        (f"&FCI NORB=2 IUHF=1 /\n0.1 2 1 0 0\n{BODY}", UnsupportedError, "six blocks"),
        (f"{HEADER}0.1 3 1 1 1\n{BODY}", InputError, "Line 5 has the index 3"),
        (f"{HEADER}0.1 0 0 1 1\n{BODY}", InputError, "Line 5 has the indices 0 0 1 1"),
        (f"{HEADER}NaN 2 1 1 1\n{BODY}", InputError, "Line 5 has the value nan"),
        (f"{HEADER}***** 2 1 1 1\n{BODY}", InputError, r"Line 5, '\*"),
        (f"{HEADER}(0.1,0.2) 2 1 1 1\n{BODY}", UnsupportedError, "Line 5 .* complex"),
        (f"{HEADER}0.5 1 1 2 2\n{BODY}", InputError, "Lines 5 and 8 give 0.5 and 0.66"),
        (f"{HEADER}0.5 1 2 2 1\n{BODY}", UnsupportedError, "Lines 5 and 7.*8-fold"),
        (f"{HEADER}1 1 2 0 0\n2 2 1 0 0\n{BODY}", InputError, "non-Hermitian"),
        (f"{HEADER}{BODY}0.3 0 0 0 0\n", InputError, "constants 0.71 and 0.3"),
    ],
)
def test_refusal_names_the_cause(read, text, error, message):
    with pytest.raises(error, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [HEADER + BODY, unrestricted_text("molpro", ONE_BODY, TWO_BODY, digits=9)],
    ids=["restricted", "unrestricted"],
)
def test_every_cut_is_refused(text):
    assert parse_fcidump(Text.of(text)).constant
    for end in range(len(text.rstrip())):
        with pytest.raises(IRLError):
            parse_fcidump(Text.of(text[:end]))


@pytest.mark.parametrize("order", [(6, 0, 1, 2, 3, 4, 5), (6, 4, 5, 0, 1, 2, 3)])
def test_every_cut_is_refused_when_the_constant_comes_first(read, order):
    lines = [BODY.splitlines(keepends=True)[index] for index in order]
    assert read(HEADER + "".join(lines)).constant == 0.71
    for count in range(2, len(lines)):
        with pytest.raises(InputError, match="cut short"):
            read(HEADER + "".join(lines[:count]))


def test_a_file_with_no_constant_is_refused_until_it_ends_with_one(read):
    text = "&FCI NORB=2 /\n4.0 1 1 1 1\n4.0 2 2 2 2\n-1.0 2 1 0 0\n"
    with pytest.raises(InputError, match="cut short.*'0.0 0 0 0 0'"):
        read(text)
    record = read(text + "0.0 0 0 0 0")
    assert record.constant == 0
    assert spectrum(record.one_body, record.two_body)[0] == pytest.approx(2 - 8**0.5)


def unmarked_text(h, eri, orbitals=None, keys=""):
    """Spin orbitals are columns over alpha and then beta functions; else spatial."""
    if orbitals is not None:
        one = np.eye(2)
        h = orbitals.T @ np.kron(one, h) @ orbitals
        eri = transform(np.kron(np.multiply.outer(one, one), eri), orbitals, orbitals)
    return f"&FCI NORB={len(h)} {keys} /\n{rows(eri)}{rows(h)}0.5 0 0 0 0\n"


def hubbard(n, u=4.0):
    eri = np.zeros((n,) * 4)
    eri[(np.arange(n),) * 4] = u
    return -np.eye(n, k=1) - np.eye(n, k=-1), eri


ORDERS = {
    "blocked": np.arange(12),
    "interleaved": np.arange(12).reshape(2, 6).T.ravel(),
    "by_energy": [0, 6, 7, 1, 2, 3, 8, 9, 10, 4, 5, 11],
}


@pytest.mark.parametrize("rotate_beta", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_unmarked_spin_orbitals_give_the_spatial_integrals(
    read, lih, order, rotate_beta
):
    orbitals = np.eye(12)
    if rotate_beta:
        orbitals[6:, 6:] = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    with pytest.warns(IRLWarning, match="spin orbitals.*6 spatial"):
        record = read(unmarked_text(*lih, orbitals[:, ORDERS[order]]))
    np.testing.assert_allclose(record.one_body, lih[0], atol=1e-10)
    np.testing.assert_allclose(record.two_body, lih[1], atol=1e-10)


def test_hubbard_model_in_spin_orbitals(read):
    body = "4 1 1 2 2\n4 3 3 4 4\n-1 1 3 0 0\n-1 2 4 0 0\n0 0 0 0 0\n"
    with pytest.raises(InputError, match="spin orbitals.*UHF=T.*UHF=F"):
        read(f"&FCI NORB=4 /\n{body}")
    record = read(f"&FCI NORB=4 UHF=T /\n{body}")
    np.testing.assert_array_equal(record.one_body, hubbard(2)[0])
    np.testing.assert_array_equal(record.two_body, hubbard(2)[1])
    assert len(read(f"&FCI NORB=4 UHF=F /\n{body}").one_body) == 4


def test_electrons_that_are_all_called_alpha_take_the_lowest_spin(read):
    with pytest.warns(IRLWarning, match="spin orbitals"):
        record = read(unmarked_text(ONE_BODY, TWO_BODY, np.eye(4), "NELEC=3 MS2=3"))
    assert (record.n_electrons, record.spin) == (3, 1)


def test_unmarked_spin_orbitals_with_no_spatial_form_are_refused(read, lih):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    with pytest.raises(UnsupportedError, match="spin orbitals that mix"):
        read(unmarked_text(ONE_BODY, TWO_BODY, rotation))
    # An active space of UHF orbitals: alpha and beta span different spaces.
    orbitals = np.eye(12)
    orbitals[6:, 6:] = np.linalg.qr(np.eye(6) + 0.05 * np.tri(6))[0]
    with pytest.raises(UnsupportedError, match="spin orbitals.*no rotation"):
        read(unmarked_text(*lih, orbitals[:, [0, 6, 1, 7, 4, 10]]))


def two_layers(u, v):
    h, eri = np.kron(np.eye(2), hubbard(3)[0]), hubbard(6, u)[1]
    for site in range(3):
        eri[site, site, site + 3, site + 3] = eri[site + 3, site + 3, site, site] = v
    return h, eri


def fragments(atoms):
    mol = gto.M(atom=atoms, basis="sto-3g")
    values, vectors = np.linalg.eigh(mol.intor("int1e_ovlp"))
    c = vectors / np.sqrt(values) @ vectors.T
    h = c.T @ (mol.intor("int1e_kin") + mol.intor("int1e_nuc")) @ c
    return h, transform(mol.intor("int2e"), c, c)


@pytest.mark.parametrize(
    ("integrals", "keys"),
    [
        (hubbard(6), ""),
        ((np.zeros((2, 2)) + np.eye(2), hubbard(2)[1]), ""),
        (two_layers(4, 0), ""),
        (two_layers(4, 2), ""),
        (two_layers(4, 3.9), ""),
        (two_layers(4, 4), "UHF=F"),
        (fragments("H 0 0 0; H 0 0 50"), ""),
        (fragments("H 0 0 0; H 0 0 .74; H 9 0 0; H 9 0 .74"), ""),
        (fragments("H 0 0 0; H 30 0 0; H 0 0 .74; H 30 0 .74"), ""),
        (fragments("Li 0 0 0; Li 0 0 30"), ""),
    ],
)
def test_lattices_and_distant_fragments_stay_spatial(read, integrals, keys):
    record = read(unmarked_text(*integrals, keys=keys))
    np.testing.assert_allclose(record.two_body, integrals[1], atol=1e-11)
