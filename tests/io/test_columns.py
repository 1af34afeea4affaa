"""Which column is taken as what, under headers as people write them."""

import re

import numpy as np
import pytest

from lsnn_lightning import InputError
from lsnn_lightning.functions.table_input import read_table
from lsnn_lightning.io.columns import Columns
from lsnn_lightning.io.delimited import read_delimited


@pytest.fixture
def taken(tmp_path):
    """The numbers of the columns that a header gives to those wanted."""

    def call(header, wanted, chosen=None, delimiter=","):
        width = len(header.split("\n")[-1].split(",")) if delimiter == "," else len(wanted.split())
        rows = [delimiter.join(f"{row}.{column + 1}" for column in range(width)) for row in range(3)]
        (path := tmp_path / "a.csv").write_text("\n".join([header, *rows]), "utf-8")
        columns = Columns(read_delimited(path), wanted.split(), chosen, 2)
        return [place + 1 for place in columns.places(wanted.split())]

    return call


@pytest.mark.parametrize(
    ("header", "wanted", "places"),
    [
        ("time_s,position_m,density", "x t value", [2, 1, 3]),
        ("Time..s.,Distance..km.,Speed", "x t value", [2, 1, 3]),
        ("reading,timeSec,posM", "x t value", [3, 2, 1]),
        ("t/min,x/cm,c", "x t value", [2, 1, 3]),
        ("time in hours,Chainage [km],h", "x t value", [2, 1, 3]),
        ("T,x,time", "x t value", [2, 3, 1]),
        ("x,T,t", "x t value", [1, 3, 2]),
        ("t,x,travel_time_s", "x t value", [2, 1, 3]),
        ("density_veh_per_km,position_km", "x u", [2, 1]),
        ("flux_veh_h,density", "u f", [2, 1]),
        ("y,x", "u f", [2, 1]),
        ("inflow,time_h", "t u", [2, 1]),
        ("time_s,position_m,u", "y t u", [2, 1, 3]),
        ("y_m,x_m,depth", "x y u", [2, 1, 3]),
        ("lanes,milepost", "x lanes", [2, 1]),
        # None of these says anything against the order.
        ("density,flow", "u f", [1, 2]),
        ("c,u_s", "u f", [1, 2]),
        ("q,f", "u f", [1, 2]),
        ("phi_s,f", "u f", [1, 2]),
        ("depth,discharge", "u f", [1, 2]),
        ("z_m,concentration", "x u", [1, 2]),
        ("height,c", "x u", [1, 2]),
        ("x,f", "x u", [1, 2]),
        ("t,position", "t truck", [1, 2]),
        ("X_1,X_2,X_3", "x t value", [1, 2, 3]),
        ("Density profile\n,", "x u", [1, 2]),
        ("Date,2024-03-01", "x u", [1, 2]),
        ("Date,Monday\na,b", "x u", [1, 2]),
    ],
)
def test_a_name_with_its_unit_places_a_column(taken, header, wanted, places):
    assert taken(header, wanted) == places


@pytest.mark.parametrize(
    "header",
    [
        "# time (s, local) position (m) density (cars per m)",
        "# time,position,density",
        "time in s;  position in m;  density",
        "  time in s    position in m    mean density",
    ],
)
def test_a_typed_header_need_not_be_split_as_its_rows_are(taken, header):
    assert taken(header, "x t value", None, " ") == [2, 1, 3]


@pytest.mark.parametrize(
    ("header", "wanted", "remedy"),
    [
        ("flow,density", "u f", [2, 1]),
        ("Flow,Density\nveh/h,veh/km", "u f", [2, 1]),
        ("q,k", "u f", [2, 1]),
        ("Q (m3/s),depth (m)", "u f", [2, 1]),
        ("a (veh/h),b (veh/km)", "u f", [2, 1]),
        ("concentration,depth", "x u", [2, 1]),
        ("count,minutes", "t u", [2, 1]),
        ("sample_time,detector_position,reading", "x t value", [2, 1, 3]),
        ("Zeit,Ort,Dichte", "x t value", [2, 1, 3]),
        ("a,b,c\ns,m,1/m", "x t value", [2, 1, 3]),
        ("y_pos,x_pos,u", "x y u", [2, 1, 3]),
        ("time_s,density", "x u", [1, 2]),
        ("position_m,density", "t value", [1, 2]),
        ("sensor_id,time,density", "x t value", [1, 2, 3]),
    ],
)
def test_a_header_that_contradicts_the_order_is_refused_with_a_remedy(taken, header, wanted, remedy):
    with pytest.raises(InputError, match="contradicts the order") as refusal:
        taken(header, wanted)
    assert re.search(r"`columns: (.*?)`", str(refusal.value))[1] == str(remedy)
    assert taken(header, wanted, remedy) == remedy


def test_a_chosen_name_may_have_or_lack_its_unit(taken):
    assert taken("x (m),x (km),density_veh_km", "x u", ["x (km)", "density"]) == [2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n-1.0,0.5\n0.0,1.0\n2.0,3.0\n",
        "0,1\n2.0,3.0\n0.0,1.0\n-1.0,0.5\n",
        ",0,1\n0,-1.0,0.5\n1,0.0,1.0\n2,2.0,3.0\n",
        '"","a","b"\n"1",-1,0.5\n"2",0,1\n"4",2,3\n',
    ],
)
def test_the_numbers_that_pandas_and_r_add_are_no_data(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    table = read_table("key", ("x",), ("x", "u"), path)
    assert (table.knots["x"].tolist(), table.values.tolist()) == ([-1, 0, 2], [0.5, 1, 3])


def test_a_first_row_of_0_and_1_is_data_where_it_fits(tmp_path):
    (path := tmp_path / "a.csv").write_text("0,1\n0.5,0.5\n1.0,0.0\n")
    assert read_table("key", ("x",), ("x", "u"), path).values.tolist() == [1, 0.5, 0]
    np.savetxt(path, [[0, 0, 5], [0, 1, 6], [1, 0, 7], [1, 1, 8]], "%.1f", ",", header="0,1,2", comments="")
    assert read_table("key", ("x", "y"), ("x", "y", "u"), path).values.tolist() == [[5, 6], [7, 8]]


def test_a_run_prints_which_column_is_which(cli, tmp_path):
    (tmp_path / "a.csv").write_text("note,density,position_m\nwet,1,0\ndry,1,1\n")
    (tmp_path / "a.yaml").write_text(
        "problem: {flux: u, domain: {x: [0, 1]}, t_end: 1, initial: {file: a.csv}}"
    )
    line = "problem.initial: a.csv: x from column 3 'position_m', u from column 2 'density'\n"
    assert cli("fit", "--config", "a.yaml", "--trainer.logger", "false").out.startswith(line)
