"""Exports as they are saved. Each is written here from values and instants that are known, and all are made up."""

import datetime
import json
import random
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import iesenv
from iesenv.case.warnings import find_warnings
from optim.cli import main
from tests.case.test_errors import SLOW, mutated

QUARTER, HOUR = pd.Timedelta(minutes=15), pd.Timedelta(hours=1)
NIGHTS = {"spring": "2025-03-29", "autumn": "2025-10-25"}


def make_case(folder, times=None, **settings):
    profiles = None if times is None else {"time": times, "old": np.arange(len(times)) % 3}
    iesenv.Case(settings, buses=[{"id": "a", "base_kv": 0.4}], profiles=profiles).save(folder / "case")
    return folder / "case"


def add(folder, content, times=None, settings=(), **flags):
    """The profile, as the case reads back."""
    file = folder / "export.csv"
    file.write_text(content, "utf-8")
    case = make_case(folder, times, **dict(settings))
    iesenv.add_profile(case, file, "new", **flags)
    return iesenv.load_case(case).profiles.set_index("time")["new"]


def refused(folder, content, *arguments, **flags):
    with pytest.raises(iesenv.InputError) as caught:
        add(folder, content, *arguments, **flags)
    assert "\n" not in str(caught.value) and "new" not in iesenv.load_case(folder / "case").profiles
    return str(caught.value)


def de(number):
    return f"{number:,.3f}".translate(str.maketrans(",.", ".,"))


def utc(time):
    return time.tz_convert("UTC")


def by_its_own_clock(time, step):
    return time.tz_localize(None) + step


# The step, what is above the rows, a row for a step's start and kW, what is below, and the flags that it needs.
EXPORTS = {
    "a range in one column, in MW": (
        HOUR,
        '"Time (CET/CEST)","Actual Total Load [MW] - BZN|DE-LU"',
        lambda t, kw: f'"{t:%d.%m.%Y %H:%M} - {by_its_own_clock(t, HOUR):%d.%m.%Y %H:%M}","{kw / 1000:.6f}"',
    ),
    "a range with zones, and each line in quotes": (
        QUARTER,
        '"MTU (CET/CEST),""Area"",""Sequence"",""Load (kW)"""',
        lambda t, kw: f'"{t:%d/%m/%Y %T (%Z)} - {t + QUARTER:%d/%m/%Y %T (%Z)},""BZN|AT"",""Sequence 1"",""{kw}"""',
    ),
    "from and to, MWh and German numbers": (
        QUARTER,
        "\ufeffDatum von;Datum bis;Netzlast [MWh] Originalauflösungen;Pumpen [MWh]",
        lambda t, kw: f"{t:%d.%m.%Y %H:%M};{t + QUARTER:%d.%m.%Y %H:%M};{kw / 4000:.7f};-".replace(";0.", ";0,"),
    ),
    "English dates and grouped digits": (
        HOUR,
        "Start date;End date;Load [W]",
        lambda t, kw: f"{t:%b %d, %Y %I:%M %p};{t + HOUR:%b %d, %Y %I:%M %p};{kw * 1000:,.2f}",
    ),
    "hours as a range": (
        HOUR,
        "Consumption in kWh\nData was last updated 01-11-2025\n,Hours,SE3",
        lambda t, kw: f"{t:%d-%m-%Y},{t.hour:02}\u00a0-\u00a0{(t.hour + 1) % 24:02},{kw}",
    ),
    "inclusive ends, a unit column and a cost": (
        QUARTER,
        'Name,A. Person\nAddress,"1 Main St, Town"\nAccount Number,1234567890\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda t, kw: f"Electric usage,{t:%m/%d/%Y,%H:%M},{t + QUARTER * 14 / 15:%H:%M},{kw / 4},kWh,$0.12,",
    ),
    "Unix milliseconds": (
        HOUR,
        "start_timestamp,end_timestamp,power_kw",
        lambda t, kw: f"{t.value // 10**6},{(t + HOUR).value // 10**6},{kw}",
    ),
    "Unix seconds without a header": (QUARTER, "", lambda t, kw: f"{t.value // 10**9}\t{kw}"),
    "samples within the hour, and the unit in a footer": (
        HOUR,
        "Latitude (decimal degrees):\t45.000\nNominal power (kWp):\t1.0\n\ntime,P,G(i),Int",
        lambda t, kw: f"{utc(t):%Y%m%d:%H}11,{kw * 1000},7.5,0.0",
        "\nP: PV system power (W)\nG(i): Irradiance (W/m2)\n\n(c) Somebody, 2001-2025",
        {"column": "P"},
    ),
    "hours in ten digits, with a station and a quality": (
        HOUR,
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor",
        lambda t, kw: f"       433;{utc(t):%Y%m%d%H};    3;{kw:8};eor",
    ),
    "the offset in a table above": (
        HOUR,
        "latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,-18000,America/Lima\n\ntime,temperature_2m (°C)",
        lambda t, kw: f"{utc(t) - 5 * HOUR:%Y-%m-%dT%H:%M},{kw}",
    ),
    "comments with quotes, and two stamps": (
        HOUR,
        '# A model - 2025-01-01\n# {"units": {"time": "UTC", "local_time": "Europe/Berlin", "electricity": "MW"}}\n'
        "time,local_time,electricity",
        lambda t, kw: f"{utc(t):%F %H:%M},{t:%F %H:%M},{kw / 1000:.6f}",
    ),
    "ends by the clock that held, with a sum below": (
        QUARTER,
        "Zählpunkt;DE0001;\nVon;01.01.2025;\nEinheit;kWh;\nDatum;Uhrzeit;Wert;Status",
        lambda t, kw: f"{by_its_own_clock(t, QUARTER):%d.%m.%Y;%H:%M};{de(kw / 4)};W",
        "Summe;;1.234,5;",
    ),
    "ends that the header names": (
        QUARTER,
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda t, kw: f"10000000001,000123,{kw},Active Import Interval (kW),{t + QUARTER:%d-%m-%Y %H:%M}",
    ),
    "a day's last end under its own date": (
        QUARTER,
        "Datum;Zeit;Leistung\n;;[kW]",
        lambda t, kw: f"{t:%d.%m.%Y};{by_its_own_clock(t, QUARTER):%H:%M};{de(kw)}",
    ),
    "ends with offsets, and the unit in a table above": (
        QUARTER,
        "Identifiant;Date de debut;Date de fin;Unite\n01234567890123;01/01/2025;31/12/2025;W\nHorodate;Valeur",
        lambda t, kw: f"{(t + QUARTER).isoformat()};{kw * 1000:.0f}",
        "",
        {"stamps": "end"},
    ),
    "a year, a month, a day and an hour": (HOUR, "YEAR,MO,DY,HR,T2M", lambda t, kw: f"{t:%Y,%m,%d,%H},{kw}"),
    "a register in Wh, a few seconds late": (
        QUARTER,
        "Zeitpunkt;Zählerstand (Wh)",
        lambda t, total: f"{t + pd.Timedelta(seconds=t.minute % 4):%d.%m.%Y %T};{total}",
    ),
    "two series, with units in the cells": (
        QUARTER,
        "when,direction,amount",
        lambda t, kw: f"{t:%F %H:%M},in line 1,{kw / 4} kWh\n{t:%F %H:%M},out line 2,0.5 kWh",
        "",
        {"where": {"direction": "in"}},
    ),
}
EXPORTS = {name: (*form, *("", {})[len(form) - 3 :]) for name, form in EXPORTS.items()}


@pytest.mark.filterwarnings("ignore:.*three digits")
@pytest.mark.parametrize(
    ("form", "night"),
    [(form, night) for form in EXPORTS for night in NIGHTS if SLOW or night == "autumn" or "end" in form],
)
def test_exports_over_a_clock_change(tmp_path, form, night):
    step, head, row, foot, flags = EXPORTS[form]
    times = pd.date_range(NIGHTS[night], periods=48 * (HOUR // step), freq=step, tz="Europe/Berlin")
    kw = np.random.default_rng(1).integers(4, 4000, len(times)) / 5
    pairs = zip(times, kw.tolist(), strict=True)
    if "register" in form:
        pairs = zip([*times, times[-1] + step], 7_000_000 + np.r_[0, kw * 250].cumsum().round(), strict=True)
    content = "\n".join([head, *(row(*pair) for pair in pairs), foot])
    found = add(tmp_path, content, times[:: HOUR // step], {"time_zone": "Europe/Berlin"}, **flags)
    assert found.to_numpy() == pytest.approx(kw.reshape(48, -1).mean(axis=1))


def table(times, values, header="time,meter", form="%Y-%m-%d %H:%M"):
    return "\n".join([header, *(f"{time:{form}},{value}" for time, value in zip(times, values, strict=True))])


def hours(start, count, freq="h", **more):
    return pd.date_range(start, periods=count, freq=freq, **more)


@pytest.mark.parametrize("seed", range(40 if SLOW else 3))
def test_any_steps_into_any_others_keep_the_energy(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ours, theirs = rng.choice([5, 15, 20, 30, 60, 180], 2).tolist()
    kwh = rng.uniform(0, 9, 720 // theirs).round(2)
    content = table(hours("2025-05-20", len(kwh), f"{theirs}min")[::-1], kwh[::-1])
    found = add(tmp_path, content, hours("2025-05-20", 720 // ours, f"{ours}min"), unit="kwh")
    by_minute = np.repeat(kwh / theirs, theirs)
    assert found.to_numpy() * ours / 60 == pytest.approx(by_minute.reshape(-1, ours).sum(axis=1))


@pytest.mark.parametrize(
    ("header", "value"),
    [("Price [EUR/MWh]", 0.08), ("Preis (ct/kWh)", 0.8), ("price_eur_per_kwh", 80), ("SE3 (öre/kWh)", 0.8)]
    + [("load_mw", 80_000), ("P (W)", 0.08), ("Energy (Wh)", 0.32), ("Gas (kWh/h)", 80), ("Bezug kWh/15min", 320)]
    + [("GHI (W/m²)", 80), ("CO2 (g/kWh)", 80), ("yield (kW/kWp)", 80), ("Wind", 80), ("W Street", 80)]
    + [("Meter K Wh", 320), ("Usage (kW h)", 320), ("Real energy in kilowatt-hours", 320)],
)
def test_units(tmp_path, header, value):
    assert add(tmp_path, table(hours("2025-01-01", 2, "15min"), [80, 80], f"time,{header}")).tolist() == [value] * 2


def test_a_case_without_a_zone_keeps_winter_time_and_the_energy(tmp_path):
    local, values = hours("2025-03-29", 72, tz="Europe/Berlin"), [hour % 7 for hour in range(72)]
    assert add(tmp_path, table(local, values), hours("2025-03-29", 72)).tolist() == values


def test_utc_into_a_case_without_a_zone(tmp_path):
    content, times = table(hours("2025-07-01 08:00", 4), [1, 4, 3, 2], "time (UTC),pv"), hours("2025-07-01 10:00", 2)
    with pytest.warns(UserWarning, match="--time-zone"):
        assert add(tmp_path, content, times).tolist() == [3, 2]
    assert add(tmp_path, content, times, time_zone="Europe/Berlin").tolist() == [1, 4]
    assert "--time-zone" in refused(tmp_path, content, hours("2025-07-01 10:00", 4))


@pytest.mark.parametrize("nothing", ["", "0"])
def test_a_row_for_the_hour_that_is_skipped(tmp_path, nothing):
    content = table(hours("2025-03-30", 5), [5, 6, nothing, 7, 3], "Time (CET/CEST),x")
    found = add(tmp_path, content)
    assert (found.tolist(), str(found.index[2])) == ([5, 6, 7, 3], "2025-03-30 03:00:00+02:00")


def test_hours_that_become_quarters(tmp_path):
    times = hours("2025-09-30", 24).append(hours("2025-10-01", 96, "15min"))
    assert add(tmp_path, table(times, [8] * 24 + [1] * 96), unit="kwh").tolist() == [8] * 96 + [4] * 96


def test_days_and_months_of_energy(tmp_path):
    days = table(hours("2025-03-29", 3, "D"), [24, 46, 72], "date,kWh", "%d.%m.%Y")
    found = add(tmp_path, days, hours("2025-03-29", 71, tz="Europe/Berlin"))
    assert found.tolist() == [1] * 24 + [2] * 23 + [3] * 24
    months = "from,to,kWh\n2025-01-01,2025-01-31,744\n2025-02-01,2025-02-28,1344\n2025-03-01,2025-03-31,0"
    assert add(tmp_path, months).tolist() == [1] * 31 + [2] * 28 + [0] * 31


def test_a_sensors_states_hold_until_the_next(tmp_path):
    states = [("00:00:00.000", 100), ("00:45:00.000", 500), ("00:52:30.000", 900), ("01:52:30.000", 100)]
    rows = [f"sensor.{name},{value},2025-06-01T{time}Z" for name in "ab" for time, value in states]
    content, times = "\n".join(["entity_id,state,last_changed", *rows]), hours("2025-06-01", 2, tz="UTC")
    assert '--where "entity_id=sensor.a"' in refused(tmp_path, content, times)
    assert add(tmp_path, content, times, where={"entity_id": "sensor.b"}, factor=0.001).tolist() == [0.25, 0.8]


def test_a_row_for_each_day(tmp_path):
    header = ",".join(["meter", "date", *(f"{hour:02}:00" for hour in range(1, 25)), "total"])
    rows = [",".join(map(str, ["M1", f"2025-01-1{day}", *[day] * 23, 0, 99])) for day in (3, 4)]
    found = add(tmp_path, "\n".join([header, *rows]))
    assert (found.tolist(), found.index[0]) == ([3] * 23 + [0] + [4] * 23 + [0], pd.Timestamp("2025-01-13"))


def test_a_column_for_each_time(tmp_path):
    stamps = ",".join(f"2025-01-13T0{hour}:00:00.000Z" for hour in range(6))
    content = f"entity_id,type,unit,{stamps}\nsensor.grid,intake,Wh,1,5,2,4,3,0\nsensor.gas,gas,m³,0,0,1,1,0,0"
    assert add(tmp_path, content, column="grid").tolist() == [0.001, 0.005, 0.002, 0.004, 0.003, 0]


@pytest.mark.parametrize(
    ("head", "cells", "foot"),
    [
        ("time,P,T2m", "900,7", "P: PV system power (W)\nT2m: 2-m air temperature (degree Celsius)"),
        ("time,P,T2m", "900,7", "P: PV system power (W)"),
        ("time,P,unit,T2m", "900,Wh,7", ""),
        ("Contract: 30 MW\nTotal (MWh),52\ntime,P,T2m", "900,7", ""),
    ],
)
def test_the_unit_of_something_else_is_not_applied(tmp_path, head, cells, foot):
    assert add(tmp_path, f"{table(DAY[:2], [cells] * 2, head)}\n{foot}", column="T2m").tolist() == [7, 7]


def test_json(tmp_path):
    records = [{"start_timestamp": 1735689600000 + k * 3600000, "price": 50 - k, "unit": "Eur/MWh"} for k in range(2)]
    assert add(tmp_path, json.dumps({"object": "list", "data": records})).tolist() == [0.05, 0.049]
    columns = {"utc_offset_seconds": 3600, "hourly": {"time": ["2025-01-01T00:00", "2025-01-01T01:00"], "t": [3, 2.5]}}
    assert add(tmp_path, json.dumps(columns), hours("2025-01-01", 1, tz="UTC")).tolist() == [2.5]


def test_a_workbook_with_a_cover_and_times_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported", datetime.datetime(2025, 2, 1)])
    sheet = book.create_sheet("values")
    for row in [["Day", "From", "To", "kWh"]] + [
        [datetime.datetime(2025, 1, 1), datetime.time(hour), datetime.time((hour + 1) % 24), hour / 2]
        for hour in (22, 23)
    ]:
        sheet.append(row)
    book.save(tmp_path / "meter.xlsx")
    found = iesenv.add_profile(make_case(tmp_path), tmp_path / "meter.xlsx", "new")
    assert found.to_dict() == {pd.Timestamp("2025-01-01 22:00"): 11, pd.Timestamp("2025-01-01 23:00"): 11.5}


def test_a_typical_year_stands_for_the_cases(tmp_path):
    times = [time.replace(year=2005 + time.month * 5 % 11) for time in hours("2001-01-01", 8760)]
    content = table(times, np.arange(8760) % 100, "time(UTC),T2m", "%Y%m%d:%H%M")
    assert add(tmp_path, content, hours("2025-02-01", 2, tz="UTC")).tolist() == [44, 45]


WEEKS = hours("2025-01-13", 14 * 24)
SHAPE = WEEKS.hour + 100 * (WEEKS.day_of_week > 4)
DAY, COUNT = hours("2025-01-13", 24), [48_000 + 10 * hour + hour % 2 for hour in range(24)]
DOUBTS = {
    "--column": (table(DAY[:2], ["1,2", "3,4"], "time,a,b"), {"column": "b"}, [2, 4]),
    "--unit register": (table(DAY, COUNT), {"unit": "register"}, [11, 9] * 11 + [11]),
    "--stamps end": (table(DAY + HOUR, [1, 0] * 12), {"stamps": "end"}, [1, 0] * 12),
    "--dates": (table(hours("2025-03-04", 2), [1, 2], form="%m/%d/%Y %H:%M"), {"dates": "month-first"}, [1, 2]),
    "--decimal": ("time;kW\n2025-01-13 00:00;1.400\n2025-01-13 01:00;987", {"decimal": ","}, [1400, 987]),
    "--unit": ("Load in kW\nEnergy in kWh\n" + table(DAY[:2], [1, 2]), {"unit": "kw"}, [1, 2]),
    "row 4": (table(DAY[:4], [1, 2, "n/e", 6]), {"fill": True}, [1, 2, 4, 6]),
    "lacks 1 h": (table(DAY[:3], [1, -999, 3]), {"fill": True}, [1, 2, 3]),
    "lacks 48 h": (table(WEEKS.delete(range(96, 144)), SHAPE.delete(range(96, 144))), {"fill": True}, SHAPE.tolist()),
}


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize("words", DOUBTS)
def test_a_doubt_is_one_message_with_the_flag_that_settles_it(tmp_path, words):
    content, flags, values = DOUBTS[words]
    message = refused(tmp_path, content)
    assert words in message and f"--{min(flags)}" in message
    assert add(tmp_path, content, **flags).tolist() == values


@pytest.mark.parametrize(
    ("header", "words"), [("Consumption", "--unit kwh"), ("Price (EUR)", "--factor"), ("x", "--decimal")]
)
def test_what_is_read_with_a_warning(tmp_path, header, words):
    values = ["21.500", "20.250"] if header == "x" else [21.5, 20.25]
    with pytest.warns(UserWarning, match=words):
        assert add(tmp_path, table(hours("2025-01-13", 2, "15min"), values, f"time,{header}")).tolist() == [21.5, 20.25]


def test_a_file_for_another_time(tmp_path):
    content = table(hours("2019-01-13", 3), [1, 5, 3])
    assert "--year 2019" in refused(tmp_path, content, DAY[:3])
    assert add(tmp_path, content, DAY[:3], year=2019).tolist() == [1, 5, 3]
    assert "lacks 1 h" in refused(tmp_path, content, DAY[:4], year=2019)
    assert "--stamps end" in refused(tmp_path, table(DAY[7:10], [1, 5, 3]), DAY[6:9])


def test_clocks_that_change_on_another_night_than_the_cases(tmp_path):
    times = hours("2025-03-09", 6, tz="America/Chicago")
    content, ours = table(times, [3, 1, 4, 1, 5, 9]), times.tz_convert("UTC")
    assert "--time-zone" in refused(tmp_path, content, ours)
    assert add(tmp_path, content, ours, time_zone="America/Chicago").tolist() == [3, 1, 4, 1, 5, 9]


def test_a_registers_gap_keeps_its_energy_and_its_reset_is_a_gap(tmp_path):
    gap, reset = table(DAY[[0, 1, 2, 5, 6]], [50, 51, 52, 61, 62]), table(DAY[:5], [50, 52, 0, 4, 8])
    assert "--fill" in refused(tmp_path, gap, unit="register") and "reset" in refused(tmp_path, reset, unit="register")
    with pytest.warns(UserWarning, match="Filled"):
        assert add(tmp_path, gap, DAY[:7], unit="register", fill=True).tolist() == [1, 1, 3, 3, 3, 1, 1]
        assert add(tmp_path, reset, unit="register", fill=True).tolist() == [2, 3, 4, 4]


def test_a_register_beside_from_and_to_is_read_at_the_end(tmp_path):
    rows = [f"13.01.2025;{hour}:00;{(hour + 1) % 24:02}:00;{kwh}" for hour, kwh in ((21, 50), (22, 52), (23, 57))]
    found = add(tmp_path, "\n".join(["Datum;von;bis;Stand", *rows]), unit="register")
    assert found.to_dict() == {DAY[22]: 2, DAY[23]: 5}


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_new_years_day_ends_on_the_second(tmp_path, form):
    rows = [f"{time:{form}} - {time + HOUR:{form}},1" for time in hours("2025-01-01 22:00", 2)]
    assert len(add(tmp_path, "\n".join(["time,kW", *rows]))) == 2


def test_a_sensors_long_silence_is_named(tmp_path):
    times = pd.Timestamp("2025-01-13") + pd.to_timedelta([0, 7, 18, 31, 2911, 2920], unit="min")
    with pytest.warns(UserWarning, match="row 5 was held for 48 h"):
        add(tmp_path, table(times, [3, 1, 4, 1, 5, 2]))


def test_rows_that_come_twice(tmp_path):
    assert add(tmp_path, table(DAY[[0, 1, 1, 2]], [1, 5, 5, 3])).tolist() == [1, 5, 3]
    assert "row 4" in refused(tmp_path, table(DAY[[0, 1, 1, 2]], [1, 5, 6, 3]))


def test_the_command(tmp_path, capsys):
    (tmp_path / "meter.csv").write_text(table(hours("2025-01-13", 4, "15min"), [1, 4, 2, 3], "time,meter [kWh]"))
    with pytest.raises(SystemExit) as leaving:
        main(["add-profile", str(make_case(tmp_path, DAY[:1])), str(tmp_path / "meter.csv"), "--name", "meter"])
    assert leaving.value.code == 0 and "That is 10.0 kWh." in capsys.readouterr().out


# The flags, the first step, the first value, and the sum times the step.
SHARED = {
    "entsoe": ({}, "2022-03-27 00:00", 510_000, 1_500_000),
    "smard": ({}, "2024-02-01 00:00", 0.0512, 0.09995),
    "nordpool": ({}, "2020-01-14 00:00", 21.5, 42.4),
    "pvgis": ({}, "2016-06-01 10:00", 520, 1100),
    "green-button": ({}, "2023-05-02 00:00", 0.41, 0.79),
    "ninja-comment": ({}, "2019-06-01 10:00", 3.1, 6.9),
    "ninja-two-stamps": ({}, "2019-06-01 10:00", 3.1, 6.9),
    "register-reading": ({"unit": "register"}, "2025-01-13 00:00", 41.28, 6720),
    "end-stamps-dst-spring": ({}, "2025-03-29 00:00", 40, 2880),
    "thousands-point": ({"decimal": ","}, "2025-01-13 00:00", 1400, 235_200),
    "two-days-missing": ({"fill": True}, "2025-01-13 00:00", 40, 6720),
} | dict.fromkeys(
    ("kwh-header", "end-stamps", "from-to-columns", "status-column", "units-row"), ({}, "2025-01-13 00:00", 40, 6720)
)


@pytest.mark.filterwarnings("ignore:Filled")
@pytest.mark.parametrize("name", SHARED)
def test_the_collected_exports(shared, tmp_path, name):
    """As profiles.csv, each is one warning or one problem."""
    (flags, start, first, total), file = SHARED[name], shared / "faults" / "exports" / f"{name}.csv"
    case = make_case(tmp_path)
    found = iesenv.add_profile(case, file, "new", **flags)
    assert (f"{found.index[0]:%F %H:%M}", found.iloc[0]) == (start, pytest.approx(first))
    assert found.sum() * ((found.index[1] - found.index[0]) / HOUR) == pytest.approx(total, rel=0.002)
    (case / "profiles.csv").write_bytes(file.read_bytes())
    try:
        assert len(find_warnings(iesenv.load_case(case))) == (name != "ninja-comment")
    except iesenv.CaseError as error:
        assert len(error.problems) == 1 and "add-profile" in str(error)


def test_a_mutated_export_gives_a_profile_or_one_message(tmp_path, rounds=800 if SLOW else 15, seed=0):
    rng, times, added = random.Random(seed), hours("2025-10-26", 8, tz="Europe/Berlin"), 0
    for _ in range(rounds):
        step, head, row, foot, flags = EXPORTS[rng.choice(list(EXPORTS))]
        content = "\n".join([head, *(row(times[0] + k * step, 1.5 * k + 1) for k in range(8)), foot])
        (tmp_path / "export.csv").write_bytes(mutated(content.encode(), rng, rng.choice(",; ")))
        case = make_case(tmp_path, rng.choice([None, times[:2], times[:2].tz_localize(None)]))
        flags = flags | rng.choice([{}, {"fill": True}, {"fill": True, "unit": "register"}, {"stamps": "end"}])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                profile = iesenv.add_profile(case, tmp_path / "export.csv", "new", **flags)
        except iesenv.InputError as error:
            assert "export.csv" in str(error) and "\n" not in str(error)
        else:
            assert iesenv.load_case(case).profiles["new"].tolist() == profile.tolist()
            added += 1
    assert rounds / 10 < added < rounds
