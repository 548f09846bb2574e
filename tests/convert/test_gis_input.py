"""Layers as they come: untidy, spoilt, or not what they seem."""

import json
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import iesenv
from iesenv._extras import MissingExtra
from optim.cli import main
from tests.case.test_names import ODD, assert_text
from tests.convert.maps import EAST, HOUSES, NORTH, STREET, UTM, imported, layer, lengths, save, shapely

METRES = [10, 20, 30, 50, 70]
VRT = "<OGRVRTDataSource><OGRVRTLayer name='r'><SrcDataSource>r.gpkg</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refused(*layers, **options):
    with pytest.raises(iesenv.InputError) as caught:
        imported(*layers, **options)
    return str(caught.value)


def edited(name, change):
    content = json.loads(Path(name).read_text())
    change(content)
    Path(name).write_text(json.dumps(content))
    return name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peak_kw": "KW"}, "houses.geojson: has no column 'KW'. Did you mean 'kw'?"),
        ({"columns": {"kw": ["10", "lots"]}}, "houses.geojson, column kw: feature 2: 'lots' is not a number."),
        ({"columns": {"kw": ["10", "1,250"]}}, "feature 2: '1,250' is ambiguous"),
        ({"columns": {"kw": [-1, 10]}}, "column kw: feature 1: must be finite and not negative."),
        ({"columns": {"kw": [0, None]}}, "column kw: no feature can be used: no demand."),
        ({"columns": {"n": ["a", "a"]}, "id_column": "n"}, "features 1, 2: each building needs an id of its own."),
        ({"columns": {"n": ["a", "plant"]}, "id_column": "n"}, "feature 2: its id is that of a plant"),
        ({"columns": {"n": ["coal", None]}, "heating": "n"}, "column n: feature 1: 'coal' is not a heating type."),
        ({"kwh_per_m2": 100}, "has points, not footprints"),
        ({"kwh_per_m2": float("nan")}, "--kwh-per-m2 must be a number above 0"),
        ({"kwh_per_m2": 100, "peak_kw": "kw"}, "exactly one way"),
        ({"storeys": "kw"}, "only with --kwh-per-m2"),
        ({"full_load_hours": 6000}, "weather allows at most"),
        ({"crs": "EPSG:0"}, "'EPSG:0' is not a known coordinate system"),
        ({"plant": "1,2,3"}, "neither a file nor two numbers"),
        ({"plant": (NORTH, EAST)}, "with east before north"),
        ({"streets": HOUSES}, "streets.geojson: no feature can be used: not a line."),
        ({"streets": [[(0, 0), (0, 0.001)]]}, "has no street with a length"),
        ({"houses": [(0, 300)]}, "no feature can be used: over 100 m (--max-distance)"),
        ({"houses": []}, "houses.geojson: has no features."),
        ({"houses": "nothing.shp"}, "nothing.shp: there is no such file."),
    ],
)
def test_bad_input_is_refused_with_its_place(options, message):
    assert message in refused(**options)


def test_one_cause_gives_one_note():
    houses = [*HOUSES, None, [(0, 5), (9, 5)], *[(x, 9) for x in range(100)]]
    case, notes = imported(houses=houses, columns={"kw": [10] * 4 + [0] * 100})
    assert len(case.loads) == 2 and notes == [
        "houses.geojson: feature 3: left out: no readable geometry.",
        "houses.geojson: feature 4: left out: not a point or polygon.",
        "houses.geojson, column kw: features 5, 6, 7, 8, 9 and 95 more: left out: no demand.",
    ]


def test_heights_parts_and_crossed_outlines_are_survived():
    streets = [shapely.MultiLineString([[(0, 0, 5), (90, 0, 9)], [(90, 0, 9), (200, 0, 70)]])]
    bow_tie = shapely.Polygon([(40, 10), (60, 30), (60, 10), (40, 30)])
    case, notes = imported(streets, [bow_tie], kwh_per_m2=100, full_load_hours=2000)
    assert (
        case.loads["kw"].tolist() == pytest.approx([10], rel=1e-5)
        and lengths(case).sum() == 80
        and "one storey" in notes[0]
    )


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_a_missing_coordinate_system_is_given_or_assumed_aloud(suffix):
    streets = save(layer(STREET).set_crs(None, allow_override=True), f"s.{suffix}")
    houses = save(layer(HOUSES, kw=[1, 1]).set_crs(None, allow_override=True), f"h.{suffix}")
    for layers, options, crs, remark in (
        ((streets, houses), {}, "", "was read as metres"),
        ((streets, HOUSES), {}, UTM, "like another layer"),
        ((streets, houses), {"crs": UTM}, UTM, None),
    ):
        case, notes = imported(*layers, **options)
        assert sorted(lengths(case)) == METRES and case.settings["crs"] == crs
        assert remark in notes[0] if remark else not notes
    in_degrees = save(layer(HOUSES, "EPSG:4326", kw=[1, 1]).set_crs(None, allow_override=True), f"d.{suffix}")
    assert sorted(lengths(imported(houses=in_degrees)[0])) == METRES
    assert f"s.{suffix}: names no coordinate system. Give it with --crs." in refused(streets, in_degrees)


def test_metres_that_claim_to_be_degrees_are_refused():
    streets = save(layer(STREET).set_crs("EPSG:4326", allow_override=True), "s.gpkg")
    houses = save(layer(HOUSES, kw=[1, 1]).set_crs("EPSG:4326", allow_override=True), "h.gpkg")
    assert "s.gpkg: lies off the Earth" in refused(streets) and "features 1, 2: lies off" in refused(houses=houses)


def test_a_geopackages_layer_is_named_after_a_colon():
    save(layer(STREET), "town.gpkg", layer="roads")
    save(layer(HOUSES, kw=[1, 1]), "town.gpkg", layer="houses")
    assert imported("town.gpkg:roads", "town.gpkg:houses", id_column="fid")[0].loads["id"].tolist() == ["1", "2"]
    assert "has the layers roads, houses" in refused("town.gpkg") and "mean 'roads'" in refused("town.gpkg:road")


@pytest.mark.parametrize("fault", ["false cpg", "no cpg", "geojson", "gpkg"])
def test_broken_encodings_are_survived(fault):
    houses, name = layer(HOUSES, kw=[1, 1], label=["Mühle", "Straße"]), f"h.{'shp' if 'cpg' in fault else fault}"
    save(houses, name, **({"encoding": "cp1252"} if fault == "false cpg" else {}))
    if fault == "false cpg":
        Path("h.cpg").write_text("UTF-8")
    elif fault == "no cpg":
        Path("h.cpg").unlink()
    elif fault == "geojson":
        Path(name).write_bytes(Path(name).read_text("utf-8").encode("cp1252"))
    else:
        save(houses, name := "g.gpkg", SPATIAL_INDEX="NO")
        with closing(sqlite3.connect(name)) as file, file:
            file.execute("UPDATE g SET label = CAST(? AS TEXT) WHERE fid = 1", ["Mühle".encode("cp1252")])
    assert imported(houses=name, name_column="label")[0].loads["name"].tolist() == ["Mühle", "Straße"]


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
@pytest.mark.parametrize("share", [0, 0.3, 0.7])
def test_a_file_that_is_cut_short_is_refused_or_reported(suffix, share):
    file = Path(save(layer(HOUSES * 9, kw=[1] * 18), f"h.{suffix}"))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    try:
        said = imported(houses=file.name)[1][0]
    except iesenv.CaseError as error:
        said = str(error)
    assert said.startswith(file.name)


@pytest.mark.parametrize("text", ["[]", "7", "null", '{"features": 3}', '{"features": [1]}', "[" * 100_000, "{}"])
def test_json_that_is_no_layer_is_refused(text):
    Path("s.json").write_text(text)
    assert refused("s.json").startswith("s.json: ")


@pytest.mark.parametrize("name", ["s.vrt", "s.shp", "s.gpkg", "s.geojson"])
def test_a_virtual_layer_is_not_followed_under_any_name(name):
    save(layer(STREET), "r.gpkg")
    Path(name).write_text(VRT)
    assert refused(name).startswith(f"{name}: is not ")


def test_no_path_or_link_leads_gdal_elsewhere():
    real = Path(save(layer(STREET), "real.gpkg")).absolute()
    for path in (real.as_uri(), f"/vsisubfile/0,{real}", f"GPKG:{real}"):
        assert "there is no such file" in refused(path)
    Path("a.zip!real.gpkg").write_bytes(real.read_bytes())
    assert "reads as an archive" in refused("a.zip!real.gpkg")
    Path("crs.wkt").write_text(layer(STREET).crs.to_wkt())
    link = {"type": "link", "properties": {"href": Path("crs.wkt").absolute().as_uri()}}
    streets = edited(save(layer(STREET), "s.geojson"), lambda content: content.update(crs=link))
    assert "was passed over" in imported(streets)[1][0]


@pytest.mark.parametrize("suffix", ["shp", "geojson"])
@pytest.mark.parametrize(
    "limit", ["convert._gis.reading.FEATURES", "convert._gis.reading.VERTICES", "case.limits.FILE_BYTES"]
)
def test_a_layer_over_a_limit_is_refused(monkeypatch, suffix, limit):
    streets = save(layer(STREET * 2), f"s.{suffix}")
    monkeypatch.setattr(f"iesenv.{limit}", 1)
    assert refused(streets).startswith(streets) and "the limit is" in refused(streets)


@pytest.mark.parametrize(
    ("days", "columns", "message"),
    [
        (30, {"air": 5}, "covers 30 days"),
        (365, {"air": 278}, "column air: 278 is no outdoor temperature"),
        (365, {"air": 40}, "no room is heated"),
        (365, {"air": 5, "wind": 3}, "Name one, as in air.csv:air"),
        (365, {"air": [5] * 364 + ["?"]}, "air.csv, row 366, column air"),
    ],
)
def test_bad_weather_is_refused(days, columns, message):
    pd.DataFrame({"time": pd.date_range("2025-01-01", periods=days), **columns}).to_csv("air.csv", index=False)
    assert message in refused(temperature="air.csv")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(MissingExtra, match=r"iesenv\[gis\]"):
        imported("s.shp", "h.shp")


def test_the_command_writes_a_case_once_and_nothing_on_an_error(capsys):
    save(layer(STREET), "s.shp"), save(layer(HOUSES, kwh=[20_000, 30_000]), "h.shp")

    def run(flags):
        with pytest.raises(SystemExit) as stop:
            main(f"import-gis --streets s.shp --buildings h.shp --plant {EAST},{NORTH - 10} {flags}".split())
        return stop.value.code, "".join(capsys.readouterr())

    assert run("--out town --yearly-kwh wrong")[0] == run("--out town")[0] == 2 and not Path("town").exists()
    status, said = run("--out town --yearly-kwh kwh")
    assert status == 0 and "town is a valid case, with no warnings" in said and "2 buildings, 50 MWh a year" in said
    assert sorted(lengths(iesenv.load_case("town"))) == METRES
    assert "never overwritten" in run("--out town --yearly-kwh kwh")[1]


def test_a_building_s_id_and_name_stay_text(tmp_path):
    columns = {"key": [f"{ODD}a", f"{ODD}b"], "label": ODD}
    case, _ = imported(columns=columns, id_column="key", name_column="label")
    case.save(tmp_path / "town")
    iesenv.simulate(case, hours=1, out=tmp_path / "out")
    assert_text(tmp_path, "loads.csv", "heat_nodes.csv", "heat_pipes.csv", "report.html")
