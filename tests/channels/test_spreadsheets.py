"""Tables as spreadsheets paste and save them, and scenarios as people write them."""

import openpyxl
import pytest
import torch

import wpcn_torch as wpcn

SPELLINGS = pytest.mark.parametrize(
    ("gap", "suffix", "encoding"),
    [
        ("\t", ".txt", "utf-8"),
        ("\t", ".txt", "utf-16"),
        ("\t", ".tsv", "utf-8-sig"),
        (";", ".csv", "cp1252"),
        (",", ".csv", "utf-8"),
        (", ", ".csv", "utf-8"),
    ],
)


def written(folder, rows, gap, suffix, encoding):
    path = folder / f"table{suffix}"
    path.write_bytes("".join(gap.join(row) + "\r\n" for row in rows).encode(encoding))
    return path


@SPELLINGS
@pytest.mark.parametrize("header", [["", "Near", "Far"], ["", "User 1", "User 2"], None])
@pytest.mark.parametrize("cells", [["1+2i", "3+4i", "5+6i", "7+8i"], ["0.5", "-3", "5", "7e-3"]])
def test_labels_that_end_in_a_number(tmp_path, gap, suffix, encoding, header, cells):
    rows = [header] * bool(header) + [["Antenna 1", *cells[:2]], ["Antenna 2", *cells[2:]]]
    found = wpcn.load_channels(written(tmp_path, rows, gap, suffix, encoding), quiet=True)
    assert found.flatten().tolist() == [complex(cell.replace("i", "j")) for cell in cells]
    assert found.shape == (1, 2, 2)


@SPELLINGS
def test_a_curve_with_such_labels(tmp_path, gap, suffix, encoding):
    rows = [["Device", "Pin (mW)", "Pout (mW)"]]
    rows += [[f"Board {n}", f"{x}", f"{0.2 * n * x:.1f}"] for n in (1, 2) for x in (1, 2, 3)]
    path = written(tmp_path, rows, gap, suffix, encoding)
    curve = wpcn.PiecewiseHarvester.from_file(
        path, ["Pin (mW)", "Pout (mW)"], where={"Device": "Board 2"}
    )
    assert curve.outputs.tolist()[-3:] == pytest.approx([4e-4, 8e-4, 12e-4])


def test_spaces_still_separate_numbers_beside_tabs(tmp_path):
    (tmp_path / "h.txt").write_text("1 2\t3\n4 5\t6\n")
    assert wpcn.load_channels(tmp_path / "h.txt", quiet=True).real.tolist() == [
        [[1, 2, 3], [4, 5, 6]]
    ]


def test_a_typographic_minus_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["−1", "2−3i"], [4, "5"]):
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    assert wpcn.load_channels(tmp_path / "h.xlsx", quiet=True).tolist() == [[[-1, 2 - 3j], [4, 5]]]


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("h.mat", wpcn.load_channels),
        ("h.csv", wpcn.load_channels),
        ("curve.csv", wpcn.PiecewiseHarvester.from_file),
        ("weights.safetensors", wpcn.Predictor.load),
    ],
)
def test_a_git_lfs_pointer_is_named(tmp_path, name, read):
    (tmp_path / name).write_text(
        f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 9\n"
    )
    with pytest.raises(ValueError, match="Git LFS pointer"):
        read(tmp_path / name)


def test_a_scenario_counts_its_users_reads_decibels_and_opens_safely(tmp_path):
    scenario = wpcn.Scenario(distances=[1, 2, 3], rician_factor="10 dB")
    assert scenario == wpcn.Scenario(users=3, distances=[1, 2, 3], rician_factor=10)
    assert [
        wpcn.Scenario(**given).users for given in ({}, {"distances": [2]}, {"angles": [0, 9]})
    ] == [4, 4, 2]
    with pytest.raises(ValueError, match="3 values for 4 users"):
        wpcn.Scenario(users=4, distances=[1, 2, 3])
    recipe = wpcn.Recipe(sources=[{"scenario": {"distances": [1, 2, 3], "rician_factor": "10 dB"}}])
    assert recipe.sources[0].scenario == scenario
    torch.save({"scenario": scenario}, tmp_path / "a.pt")
    assert torch.load(tmp_path / "a.pt", weights_only=True)["scenario"] == scenario
