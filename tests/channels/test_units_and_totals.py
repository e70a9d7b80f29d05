"""Headers whose unit has several parts, separators of thousands, and rows that sum up others."""

import h5py
import numpy as np
import pytest
from helpers import close

import wpcn_torch as wpcn

pytestmark = pytest.mark.filterwarnings("ignore:rows that sum up others were skipped")
ROWS = "10,0.5\n100,21.5\n1000,450\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize(
    ("unit", "watts"),
    [
        *((unit, 1e-6) for unit in (r"\mu W", r"$\mu$W", "µ W", "micro W", "x10^-6 W", "×10⁻⁶ W")),
        ("m W", 1e-3),
        ("1e-3 mW", 1e-6),
        ("W", 1),
    ],
)
def test_a_unit_is_read_whole(saved, unit, watts, delimiter):
    text = f"Pin ({unit}),Pout ({unit})\n{ROWS}".replace(",", delimiter)
    curve = wpcn.PiecewiseHarvester.from_file(saved(text))
    assert float(curve(100 * watts)) == pytest.approx(21.5 * watts)


@pytest.mark.parametrize(
    "name", ["P (k W)", "P x10^-6 (W)", "log10 P (W)", "P micro W", "P (dB W)", "P (W/m2)"]
)
def test_or_it_is_refused(saved, name):
    with pytest.raises(ValueError, match="the unit of the input"):
        wpcn.PiecewiseHarvester.from_file(saved(f"{name},Pout (uW)\n{ROWS}"))


@pytest.mark.parametrize("units", [None, ("uW", "%")])
def test_thousands_beside_decimal_commas(saved, units):
    path = saved("Pin (uW);Efficiency (%)\n100,0;21,5\n1.200,0;45,2\n3.100,0;50,3\n")
    curve = wpcn.PiecewiseHarvester.from_file(path, units=units)
    assert float(curve(1.2e-3)) == pytest.approx(0.452 * 1.2e-3)


def test_a_mark_that_could_be_either_is_refused(saved):
    with pytest.raises(ValueError, match="could separate thousands"):
        wpcn.PiecewiseHarvester.from_file(saved("Pin (uW);Efficiency (%)\n100;21,5\n1.200;45,2\n"))


@pytest.mark.parametrize("last", ["Total", "Sum", "mean"])
def test_a_row_that_sums_up_is_no_antenna(saved, last):
    path = saved(f"name,u1,u2\nfirst,0.1,0.2\nsecond,0.3,0.5\n{last},0.4,0.7\n")
    close(wpcn.load_channels(path).real, [[0.1, 0.2], [0.3, 0.5]], 1e-12)


def test_a_column_that_sums_up_is_refused(saved):
    with pytest.raises(ValueError, match="'Total' sums up"):
        wpcn.load_channels(saved("u1,u2,Total\n0.1,0.2,0.3\n0.3,0.5,0.8\n"))


def test_an_errors_column_counts_the_names_of_the_rows(saved):
    with pytest.raises(ValueError, match="line 3, column 3"):
        wpcn.load_channels(saved("name,u1,u2\nfirst,0.1,0.2\nsecond,0.3,0..5\n"))


@pytest.mark.parametrize(
    "summary",
    ["Total,3,1.4", "Mean,1.5,0.7", "B Total,3,1.4", ",3,1.4,Total", "Std dev,0.7,0.4", "Sum,,1.4"],
)
@pytest.mark.parametrize("place", [0, 2])
def test_a_row_that_sums_up_is_no_point_of_a_curve(saved, summary, place):
    rows = ["B,1,0.4", "B,2,1,max"]
    rows.insert(place, summary)
    path = saved("\n".join(["Board,Pin (mW),Pout (mW)", *rows]))
    curve = wpcn.PiecewiseHarvester.from_file(path)
    assert (curve.inputs.tolist(), curve.outputs.tolist()) == ([1e-3, 2e-3], [4e-4, 1e-3])


def test_means_may_be_the_curve_that_is_wanted(saved):
    text = (
        "Board,MHz,Pin (mW),Pout (mW)\nA,915,1,0.2\nMean,915,1,0.3\nMean,915,2,0.9\nTotal,,4,1.4\n"
    )
    means = wpcn.PiecewiseHarvester.from_file(saved(text), where={"MHz": 915, "Board": "Mean"})
    close(means.outputs, [3e-4, 9e-4], 1e-12)
    close(wpcn.PiecewiseHarvester.from_file(saved(text), where={"MHz": 915}).outputs, [2e-4], 1e-12)


def test_a_summary_is_told_by_a_label_after_its_numbers(saved):
    path = saved("u1,u2,note\n0.1,0.2,first\n0.3,0.5,second\n0.4,0.7,Total\n")
    close(wpcn.load_channels(path).real, [[0.1, 0.2], [0.3, 0.5]], 1e-12)


@pytest.mark.parametrize("header", ["mag,phase (deg)", "re,im", "I,Q"])
def test_an_empty_part_is_named(saved, header):
    with pytest.raises(ValueError, match=r"the column '.*' is empty"):
        wpcn.load_channels(saved(f"{header}\n0.1,\n0.3,\n"))


CURVE = "Pin (mW),Pout (mW),Note\n1,0.4,ok\n2,1,ok\n"


@pytest.mark.parametrize("remark", ["mean of 3 runs", "Average (n=5)", "median", "sum of 2 diodes"])
@pytest.mark.filterwarnings("error")
def test_a_remark_does_not_cost_a_measurement(saved, remark):
    curve = wpcn.PiecewiseHarvester.from_file(saved(f"{CURVE}4,2.4,{remark}\n"))
    assert float(curve(4e-3)) == pytest.approx(2.4e-3)
    channels = wpcn.load_channels(saved(f"u1,u2,note\n0.1,0.2,a\n0.3,0.5,b\n0.7,0.1,{remark}\n"))
    close(channels.real[0, -1], [0.7, 0.1], 1e-12)


@pytest.mark.parametrize(
    "text",
    [
        f"{CURVE}4,2.4,Total\n",
        f"{CURVE}1.5,0.7,mean of 2 runs\n",
        f"{CURVE}1.5,0.7,mean\n3,1.2,ok\n",
        "Note,Pin (mW),Pout (mW)\nok,1,0.4\nok,2,1\nmean of 3 runs,4,2.4\n",
    ],
)
def test_a_row_in_doubt_is_refused_by_its_line(saved, text):
    with pytest.raises(ValueError, match=r"line 4: with .* could be a measurement"):
        wpcn.PiecewiseHarvester.from_file(saved(text))


def test_skipped_rows_are_named(saved):
    with pytest.warns(UserWarning, match=r"line 4 \('Total'\), line 5 \('Mean'\)"):
        curve = wpcn.PiecewiseHarvester.from_file(saved(f"{CURVE}3,1.4,Total\n1.5,0.7,Mean\n"))
    assert len(curve.inputs) == 2


def test_the_efficiency_may_stand_before_the_input_but_not_the_output(saved):
    curve = wpcn.PiecewiseHarvester.from_file(saved("Efficiency (%),Pin (dBm)\n20,-10\n50,0\n"))
    close(curve.outputs, [2e-5, 5e-4], 1e-12)
    with pytest.raises(ValueError, match="which is an efficiency"):
        wpcn.PiecewiseHarvester.from_file(saved("Efficiency (%),Pout (dBm)\n20,-10\n50,0\n"))


@pytest.mark.parametrize(
    ("shape", "element"), [((6, 4), ("f8", (2,))), ((6,), ([("re", "f8"), ("im", "f8")], (4,)))]
)
def test_hdf5_elements_that_are_arrays(tmp_path, shape, element):
    h, element = wpcn.paper_channel(), np.dtype(element)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        parts = h.numpy().view(element.base).reshape(*shape, *element.shape)
        file.create_dataset("H", shape, element)[...] = parts
    close(wpcn.load_channels(tmp_path / "h.h5"), h, 0)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_may_begin_with_a_minus_sign(tmp_path, encoding):
    (tmp_path / "h.csv").write_bytes("−0.5+0.25i\n".encode(encoding))
    assert wpcn.load_channels(tmp_path / "h.csv").item() == -0.5 + 0.25j
