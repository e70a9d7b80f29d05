"""Channel files as people save them."""

import io
import itertools
import shutil
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import torch
from helpers import ROOT, Trap, field_file
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import wpcn_torch as wpcn

# Some of these channels are normalised, and have no path loss.
pytestmark = pytest.mark.filterwarnings("ignore:a downlink power gain is over 1")
H = wpcn.paper_channel().numpy()
OCTAVE = ROOT / "tests/data/octave"  # written by Octave 7
AXES = ("sample", "antenna", "user")


def save_v73(path, variables):
    """Lay a file out as MATLAB does. Lists become cells, and dictionaries structs."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(node, field, inner)
        elif isinstance(value, list):
            hidden = group.file.require_group("#refs#")
            cells = [store(hidden, str(len(hidden)), inner).ref for inner in value]
            node, kind = (
                group.create_dataset(name, data=np.array(cells, h5py.ref_dtype)[:, None]),
                "cell",
            )
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.array([[ord(c)] * 2 for c in value], "u2")),
                "char",
            )
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            kind = "single" if array.real.dtype == np.float32 else "double"
            if np.iscomplexobj(array):
                array = array.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            node = group.create_dataset(name, data=array)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v5(path, variables):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(inner) for name, inner in value.items()}
        if not isinstance(value, list):
            return value
        cell = np.empty((1, len(value)), object)
        for index, inner in enumerate(value):
            cell[0, index] = convert(inner)
        return cell

    savemat(path, convert(variables), do_compression=True)


WRITERS = {
    "v5.mat": lambda path, array: save_v5(path, {"H": array}),
    "v73.mat": lambda path, array: save_v73(path, {"H": array}),
    "h.npy": np.save,
    "h.npz": lambda path, array: np.savez_compressed(path, H=array),
    "h.pt": lambda path, array: torch.save(torch.from_numpy(array), path),
}
both_mat_versions = pytest.mark.parametrize("save", [save_v5, save_v73])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def random_array(shape, dtype, seed):
    values = np.random.default_rng(seed).normal(size=(*shape, 2)) * 10.0 ** (seed % 9 - 6)
    return (values @ [1, 1j] if np.dtype(dtype).kind == "c" else values[..., 0]).astype(dtype)


@pytest.mark.filterwarnings("ignore:.*is real, and is read as such")
@pytest.mark.parametrize("name", WRITERS)
@given(
    shape=st.tuples(*[st.integers(1, 4)] * 3),
    order=st.permutations(range(3)),
    dtype=st.sampled_from(["c16", "c8", "f8", "f4"]),
    seed=st.integers(0, 99),
)
def test_binary_round_trip(folder, name, shape, order, dtype, seed):
    array = random_array(shape, dtype, seed)
    WRITERS[name](folder / name, array.transpose(order))
    loaded = wpcn.load_channels(folder / name, axes=",".join(AXES[axis] for axis in order)).numpy()
    assert np.array_equal(loaded, array)
    assert loaded.dtype == np.result_type(dtype, np.complex64)


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    form=st.sampled_from(["{!r}{:+}i", "({!r}{:+}j)", "{:.17E}{:+.17E}I", "spaced"]),
    separator=st.sampled_from([",", ", ", "\t", " ", "   ", ";"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    above=st.sampled_from(["", "Channel matrix, run 7\n", "# 6 x 4\n", "near;far\n"]),
    minus=st.sampled_from("-\N{MINUS SIGN}"),
    seed=st.integers(0, 99),
)
@settings(max_examples=300)
def test_text_round_trip(folder, shape, form, separator, encoding, newline, above, minus, seed):
    def write(z):
        if form == "spaced":
            return f"{z.real!r} {'-' if z.imag < 0 else '+'} {abs(z.imag)!r}i"
        return form.format(z.real, z.imag)

    array = random_array(shape, "c16", seed)
    text = "".join(separator.join(map(write, row)) + newline for row in array.tolist())
    text = text.replace(".", ",") if separator == ";" and shape[1] > 1 else text
    (folder / "h.csv").write_bytes((above + text.replace("-", minus)).encode(encoding))
    assert np.array_equal(wpcn.load_channels(folder / "h.csv")[0].numpy(), array)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2i, -3j\n1, 1+i\n", [[2j, -3j], [1, 1 + 1j]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,5;1,5\n2;-1e-3\n", [[0.5, 1.5], [2, -1e-3]]),
        ('"0,5+1i","2"\n"3","4"\n', [[0.5 + 1j, 2], [3, 4]]),
        (" (1+-2j)  (3+4j)\n", [[1 - 2j, 3 + 4j]]),
        ("H = [1+2i, 3;\n 4, 5i];\n", [[1 + 2j, 3], [4, 5j]]),
        ("H =\n\n 1.0e-02 *\n\n 1 + 2i  3 - 4i\n", [[0.01 + 0.02j, 0.03 - 0.04j]]),
        (",0,1\n0,(1+2j),2j\n1,3j,(4+0j)\n", [[1 + 2j, 2j], [3j, 4]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]]),
        ("0,1\n(1+2j),2j\n", [[1 + 2j, 2j]]),
        ("antenna,u1,u2\n1,1i,2i\n2,3i,4i\n", [[1j, 2j], [3j, 4j]]),
        ("u1,u2,Remarks\n1i,2i,fine\n3i,4i,checked\n", [[1j, 2j], [3j, 4j]]),
        ("re1,im1\n0.5,0.7\n", [[0.5 + 0.7j]]),
        ("user,a1,a2\n1,1i,2i\n2,3i,4i\n", [[1j, 3j], [2j, 4j]]),
        ("# antennas users\n1i 2i\n3i 4i\n", [[1j, 2j], [3j, 4j]]),
        ("I,Q\nV,V\n0.5,0.7\n", [[0.5 + 0.7j]]),
        ("a1,1i,2i\na2,3i,4i\n", [[1j, 2j], [3j, 4j]]),
        ("sep=;\n1i;2i;\n;;\n3i;4i;\n", [[1j, 2j], [3j, 4j]]),
    ],
)
def test_text_dialects(tmp_path, text, expected):
    (tmp_path / "h.txt").write_text(text)
    assert wpcn.load_channels(tmp_path / "h.txt")[0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("only words\n", "no row of numbers"),
        ("1i,2i\n3i\n", "ragged: line 2"),
        ("1i,,2i\n3i,4i,5i\n", "line 1, column 2"),
        ("0.1+0.2k,0.3+0.4k\n1i,2i\n", "line 1, column 1"),
        ("1i,oops\n3i,4i\n", "line 1, column 2"),
        ("1i,2i\n3i,NaN\n", "NaN at sample 0, user 1"),
        ("1 +2i\n3 -4i\n", "one number or two"),
        ("0,5\n0,25\n", "one number or two"),
        ("1,0.5\n2,0.7\n3,0.1\n", "first column counts"),
        ("u1,u2,u3\n1i,2i,\n3i,4i,\n", "numbers 3 columns"),
        ("abs1,phase1\n0.5,0.7\n", "no one unit for 'phase1'"),
        ("re1,im1,re2\n0.5,0.7,0.9\n", "parts of complex numbers"),
        ("antenna,user,h\n0,0,1i\n0,1,2i\n1,0,3i\n", "only 3 are given"),
        ("antenna,user,h\n0,0,1i\n0,0,2i\n", "lines 2 and 3 have the same indices"),
        ("antenna,user,a,b\n0,0,0.5,0.7\n", "not clear what a, b hold"),
        ("sample,u1,u2\n1,1i,2i\n2,3i,4i\n", "makes its first axes sample"),
        ("I1,Q1,I2\n0.5,0.7,0.9\n", "not every column has its partner"),
        ("0.5,(0.7)\n", "line 1, column 2"),
        ("#DIV/0!,0.5\n0.7,0.9\n", "line 1, column 1"),
        ("antenna,user,h\n0,0,0.5\n0,1,n/a\n", "line 3, column 3"),
        ("rx,tx,h\n0,0,1i\n0,1,2i\n1,0,3i\n1,1,4i\n", "look like indices"),
        ("# sample 1\n1i,2i\n# sample 2\n3i\n", "differ in size"),
        ("H =\n1i,2i\nH =\n3i,4i\n", "all called 'H'"),
        ("Columns 1 through 2\n1i 2i\nColumn 4\n3i\n", "do not fit together"),
        ("1i,2i,3i\n4i,5i,0.6", "cut short"),
    ],
)
def test_bad_or_ambiguous_text(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        wpcn.load_channels(tmp_path / "h.csv")


@both_mat_versions
def test_cells_and_structs(tmp_path, save):
    path = tmp_path / "h.mat"
    save(path, {"H_total": [H, 2 * H], "data": {"H": 3 * H, "inner": [{"G": 4 * H}]}, "M": 6.0})
    for factor, name in enumerate(["H_total{1}", "H_total{1, 2}", "data.H", "data.inner{1}.G"], 1):
        assert np.array_equal(wpcn.load_channels(path, name)[0], factor * H)
    for name in (None, "H_total", "missing"):
        with pytest.raises(ValueError, match=r"--variable.*H_total.* \(.x.\)"):
            wpcn.load_channels(path, name)


@both_mat_versions
def test_the_one_plausible_array_is_taken_and_announced(tmp_path, capsys, save):
    save(tmp_path / "h.mat", {"K": 4.0, "angles": np.arange(4.0), "note": "hello", "run": {"H": H}})
    assert np.array_equal(wpcn.load_channels(tmp_path / "h.mat", conjugate=True)[0], H.conj())
    assert "run.H (6x4) as 1 sample, 6 antennas, 4 users, conjugated" in capsys.readouterr().err


@both_mat_versions
def test_a_3d_mat_array_needs_its_axes(tmp_path, save):
    save(tmp_path / "h.mat", {"H": np.stack([H, H], -1)})
    with pytest.raises(ValueError, match="--axes antenna,user,sample"):
        wpcn.load_channels(tmp_path / "h.mat")


@pytest.mark.parametrize(
    ("shape", "axes", "expected"),
    [
        ((5, 6, 4), None, (5, 6, 4)),
        ((1, 8, 4, 2), "antenna,user,sample", (2, 8, 4)),
        ((5, 1, 6, 4), None, (5, 6, 4)),
        ((2, 3, 4, 6), "Samples, sample, users, antennas", (6, 6, 4)),
        ((4,), "user", (1, 1, 4)),
        ((4,), None, "--axes antenna"),
        ((1, 5, 1, 4), None, "several ways"),
        ((2, 3, 4, 5), None, "do not fit"),
        ((6, 4), "sample,antenna,user", "do not fit"),
        ((6, 4), "user,user", "cannot read the axes"),
        ((6, 400), None, "past the limits"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is real, and is read as such")
def test_axes(tmp_path, shape, axes, expected):
    np.save(tmp_path / "h.npy", np.ones(shape))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            wpcn.load_channels(tmp_path / "h.npy", axes=axes)
    else:
        assert wpcn.load_channels(tmp_path / "h.npy", axes=axes).shape == expected


@pytest.mark.parametrize(("name", "share"), list(itertools.product(WRITERS, [0.02, 0.5, 0.9])))
def test_a_truncated_file_is_named(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path, random_array((30, 20), "c16", 0))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        wpcn.load_channels(path)


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.pt"])
def test_nothing_is_unpickled(tmp_path, name):
    trap = Trap(tmp_path / "sprung")
    if name == "h.pt":
        torch.save({"H": trap}, tmp_path / name)
    else:
        WRITERS[name](tmp_path / name, np.array([[trap, trap]] * 2))
    with pytest.raises(ValueError, match="never unpickled"):
        wpcn.load_channels(tmp_path / name)
    assert not trap.path.exists()


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    shape, header = (10**9, 6, 4), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "h.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with h5py.File(tmp_path / "h.mat", "w") as file:
        file.create_dataset("H", shape, "f8", chunks=True)
    shutil.copy(tmp_path / "h.mat", tmp_path / "h.h5")
    torch.save(torch.ones(1).expand(shape), tmp_path / "h.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="past the limit of"):
            wpcn.load_channels(path, axes="sample,antenna,user")


def test_a_dictionary_of_tensors(tmp_path):
    h = torch.from_numpy(H)
    torch.save(
        {"epoch": 3, "data": {"h": h.clone().requires_grad_(), "g": [h.conj()]}}, tmp_path / "h.pt"
    )
    assert torch.equal(wpcn.load_channels(tmp_path / "h.pt", "data.h")[0], h)
    assert np.array_equal(wpcn.load_channels(tmp_path / "h.pt", "data.g[0]")[0].numpy(), H.conj())


@pytest.mark.parametrize(
    ("name", "variable", "axes", "shape"),
    [
        ("cell_array.mat", "H_total{2}", None, (1, 32, 4)),
        ("four_axes.mat", None, "antenna,user,sample", (2, 8, 4)),
    ],
)
def test_other_groups_files(name, variable, axes, shape):
    h = wpcn.load_channels(field_file(name), variable, axes)
    assert h.shape == shape
    assert wpcn.solve(h).ok.all()


N = H[:3, :2]


def lines_of(matrix, write=lambda z: f"{z.real!r}{z.imag:+}i", separator=" "):
    return "".join(separator.join(map(write, row)) + "\n" for row in matrix.tolist())


@pytest.mark.parametrize("name", [*WRITERS, "h.h5"])
@given(
    shape=st.tuples(*[st.integers(1, 4)] * 3),
    order=st.permutations(range(4)),
    dtype=st.sampled_from(["c16", "c8"]),
    seed=st.integers(0, 99),
)
def test_round_trip_with_an_axis_of_parts(folder, name, shape, order, dtype, seed):
    array = random_array(shape, dtype, seed)
    WRITERS.get(name, save_plain)(
        folder / name, np.stack([array.real, array.imag], -1).transpose(order)
    )
    loaded = wpcn.load_channels(
        folder / name, axes=[(*AXES, "complex")[axis] for axis in order]
    ).numpy()
    assert np.array_equal(loaded, array)
    assert loaded.dtype == array.dtype


def save_plain(path, array):
    with h5py.File(path, "w") as file:
        file["run/H"] = array


@pytest.mark.parametrize("name", ["h.mat", "h.hdf5"])
def test_plain_hdf5_is_not_transposed(tmp_path, name):
    save_plain(tmp_path / name, H)
    for variable in (None, "run.H", "/run/H"):
        assert np.array_equal(wpcn.load_channels(tmp_path / name, variable)[0], H)


def test_parts_kept_apart_warn_until_they_are_named(cli, tmp_path):
    np.save("h.npy", np.stack([H.real, H.imag]))
    with pytest.warns(UserWarning, match="--axes sample,complex"):
        assert wpcn.load_channels("h.npy").shape == (2, 6, 4)
    np.save("four.npy", np.ones((5, 2, 4, 16)))
    with pytest.raises(ValueError, match="name it complex"):
        wpcn.load_channels("four.npy")
    with pytest.raises(ValueError, match="length 2, got 6"):
        wpcn.load_channels("h.npy", axes="antenna,complex,user")
    np.savez("h.npz", re=H.real, im=H.imag)
    assert "rate: 2.59189" in cli("solve", "h.npz", "--variable", "re", "--imaginary", "im")[1]


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    names=st.sampled_from(
        ["I{0},Q{0}", "h{0}_r,h{0}_i", "Hreal{0},Himag{0}", "ReH{0},ImH{0}", "Re(h{0}),Im(h{0})"]
    ),
    apart=st.booleans(),
    above=st.sampled_from(["", "# ", "antenna,"]),
    seed=st.integers(0, 99),
)
@settings(max_examples=100)
def test_round_trip_with_paired_columns(folder, shape, names, apart, above, seed):
    array = random_array(shape, "c16", seed)
    header = [name for user in range(shape[1]) for name in names.format(user).split(",")]
    values = np.stack([array.real, array.imag], -1).reshape(shape[0], -1)
    if apart:
        header, values = header[::2] + header[1::2], np.hstack([array.real, array.imag])
    rows = [
        f"a{index}," * (above == "antenna,") + ",".join(map(repr, row))
        for index, row in enumerate(values.tolist())
    ]
    (folder / "h.csv").write_text("\n".join([above + ",".join(header), *rows, ""]))
    assert np.array_equal(wpcn.load_channels(folder / "h.csv")[0], array)


@given(
    shape=st.tuples(*[st.integers(1, 3)] * 3),
    title=st.sampled_from(["# sample {}", "Realization {}:", "H(:,:,{}) =\n", "% draw {} of 3"]),
    seed=st.integers(0, 99),
)
def test_round_trip_with_numbered_blocks(folder, shape, title, seed):
    array = random_array(shape, "c16", seed)
    (folder / "h.txt").write_text(
        "".join(f"{title.format(n)}\n{lines_of(one)}\n" for n, one in enumerate(array, 1))
    )
    assert np.array_equal(wpcn.load_channels(folder / "h.txt"), array)


@given(
    shape=st.tuples(*[st.integers(1, 3)] * 3),
    order=st.permutations(range(3)),
    first=st.integers(0, 1),
    apart=st.booleans(),
    seed=st.integers(0, 99),
)
def test_round_trip_with_index_columns(folder, shape, order, first, apart, seed):
    array = random_array(shape, "c16", seed)
    rows = [
        ",".join(
            [
                *(str(place[axis] + first) for axis in order),
                f"{z.real},{z.imag}" if apart else str(z),
            ]
        )
        for place, z in np.ndenumerate(array)
    ]
    header = ",".join([*(AXES[axis] for axis in order), "re,im" if apart else "h"])
    (folder / "h.csv").write_text(
        "\n".join([header, *np.random.default_rng(seed).permutation(rows), ""])
    )
    assert np.array_equal(wpcn.load_channels(folder / "h.csv"), array)


@pytest.mark.parametrize(
    "layout", ["H =\n{}\nG =\n{}", "# H\n{}# G\n{}", "M = 3;\nH = [{}];\nG = [{}];\n"]
)
def test_named_blocks_are_variables(tmp_path, layout):
    (tmp_path / "h.txt").write_text(layout.format(lines_of(N), lines_of(2 * N)))
    assert np.array_equal(wpcn.load_channels(tmp_path / "h.txt", "G")[0], 2 * N)
    with pytest.raises(ValueError, match=r"--variable: H \(3x2\), G"):
        wpcn.load_channels(tmp_path / "h.txt")


def test_a_wrapped_matlab_display(tmp_path):
    text = (
        f"H =\n\n  1.0e-02 *\n\n  Columns 1 through 3\n\n{lines_of(100 * H[:, :3])}\n  Column "
        f"4\n\n{lines_of(100 * H[:, 3:])}"
    )
    (tmp_path / "h.txt").write_text(text)
    for path in (tmp_path / "h.txt", OCTAVE / "display.txt"):
        assert np.allclose(wpcn.load_channels(path)[0], H, 1e-14, 0)


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat"])
def test_what_octave_saves(name):
    both = np.stack([H, 2 * H])
    expected = {"H": [H], "G": [2 * H], "s.H": [3 * H], "C{2}": [2 * H], "C{:}": both}
    for variable, value in (
        expected | ({"u(:).channel": both} if name == "text.mat" else {})
    ).items():
        assert np.array_equal(wpcn.load_channels(OCTAVE / name, variable), value)
    assert np.array_equal(wpcn.load_channels(OCTAVE / name, "B", "antenna,user,sample"), both)


def test_a_format_that_is_not_read_says_how_to_save_it(tmp_path):
    torch.save({"H": H}, tmp_path / "h.pt")
    for path, advice in ((OCTAVE / "binary.mat", "save -v7"), (tmp_path / "h.pt", "numpy.savez")):
        with pytest.raises(ValueError, match=advice) as refused:
            wpcn.load_channels(path)
        assert "damaged" not in str(refused.value)


@both_mat_versions
def test_a_vector_named_like_a_channel_is_not_passed_over(tmp_path, save):
    save(tmp_path / "h.mat", {"h": np.arange(1.0, 5), "pos": np.ones((4, 2))})
    with pytest.raises(ValueError, match=r"--variable: h \(1x4\), pos"):
        wpcn.load_channels(tmp_path / "h.mat")


@both_mat_versions
def test_equal_cells_stack(tmp_path, save):
    path = tmp_path / "h.mat"
    save(path, {"H": [H, 2 * H], "user": [{"channel": H.T}, {"channel": 2 * H.T}], "odd": [H, N]})
    for variable, axes in (
        ("H{:}", None),
        ("user{:}.channel", "user,antenna"),
        ("H{:}", "sample,antenna,user"),
    ):
        assert np.array_equal(wpcn.load_channels(path, variable, axes), [H, 2 * H])
    with pytest.raises(ValueError, match=r"odd\{2\} \(3x2\) is unlike"):
        wpcn.load_channels(path, "odd{:}")


def test_a_list_of_tensors_stacks_within_the_limit(tmp_path):
    torch.save([torch.tensor(H), torch.tensor(2 * H)], tmp_path / "h.pt")
    for variable in (None, "[:]"):
        assert np.array_equal(wpcn.load_channels(tmp_path / "h.pt", variable), [H, 2 * H])
    torch.save([torch.ones(1).expand(2**23, 6, 4)] * 2, tmp_path / "h.pt")
    with pytest.raises(ValueError, match="past the limit"):
        wpcn.load_channels(tmp_path / "h.pt", "[:]")


def test_cells_are_read_without_asking_for_their_names(tmp_path, monkeypatch):
    save_v73(tmp_path / "h.mat", {"H": [index * H for index in range(1, 30)]})
    # Each such question searches the whole file.
    monkeypatch.setattr(h5py.Dataset, "name", property(pytest.fail))
    assert np.array_equal(
        wpcn.load_channels(tmp_path / "h.mat", "H{:}")[6],
        wpcn.load_channels(tmp_path / "h.mat", "H{7}")[0],
    )


@pytest.mark.parametrize("zipped", [False, True])
def test_a_matlab_object_beside_the_channels(tmp_path, zipped):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + b"\0" * (-len(body) % 8)

    savemat(tmp_path / "h.mat", {"H": H, "ids": np.zeros((6, 1), "u4")})
    raw = (tmp_path / "h.mat").read_bytes()
    inner = raw[136 + struct.unpack_from("<I", raw, 132)[0] :]
    words = b"".join(element(1, word) for word in (b"title", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + words + inner)
    if zipped:
        opaque = struct.pack("<II", 15, len(zlib.compress(opaque))) + zlib.compress(opaque)
    (tmp_path / "h.mat").write_bytes(raw[:128] + opaque + raw[128:])
    assert np.array_equal(wpcn.load_channels(tmp_path / "h.mat")[0], H)
    with pytest.raises(ValueError, match=r"title .* is a MATLAB object"):
        wpcn.load_channels(tmp_path / "h.mat", "title")


def test_matlabs_own_strings_beside_the_channels():
    assert np.array_equal(wpcn.load_channels(field_file("with_string.mat"))[0], H)


def test_a_workbook(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["notes only"])
    for title, values in (("re", H.real), ("im", H.imag), ("whole", H.astype(str))):
        sheet = book.create_sheet(title)
        for row in [[], [f"user {user}" for user in range(4)], *values.tolist()]:
            sheet.append([None, *row])
    book.save(tmp_path / "h.xlsx")
    for options in ({"variable": "whole"}, {"variable": "re", "imaginary": "im"}):
        assert np.array_equal(wpcn.load_channels(tmp_path / "h.xlsx", **options)[0], H)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"wpcn-torch\[xlsx\]"):
        wpcn.load_channels(tmp_path / "h.xlsx")


def test_subcarriers_are_samples_and_it_says_so(tmp_path, capsys):
    np.save(tmp_path / "h.npy", np.ones((5, 6, 4, 3), complex))
    assert wpcn.load_channels(tmp_path / "h.npy", axes="time,antenna,user,subcarriers").shape == (
        15,
        6,
        4,
    )
    assert "each time and subcarrier is solved as its own sample" in capsys.readouterr().err


def test_a_mat_file_of_version_4_and_text_in_utf_32(tmp_path):
    h = wpcn.paper_channel()
    savemat(tmp_path / "old.mat", {"H": h.numpy()}, format="4")
    text = "\n".join(",".join(map(repr, row)) for row in h.tolist())
    (tmp_path / "wide.csv").write_text(text + "\n", "utf-32")
    for name in ("old.mat", "wide.csv"):
        assert wpcn.load_channels(tmp_path / name)[0].equal(h)
