"""Logs as people save them: each gives the same numbers, or a message with row and cause."""

import numpy as np
import pandas as pd
import pytest

from kernelmpc.core.errors import KernelMpcError
from kernelmpc.identification import sheet
from kernelmpc.identification.log import Log, read_log
from kernelmpc.model.schema import Logs, PlantSection

T = 30.0 * np.arange(12)
U, Y = 10.0 * (np.arange(12) // 3), -2.25 + 1.5 * np.arange(12)
# Across midnight, on a date that is 1 February or 2 January.
STAMPS = pd.Timestamp("2024-02-01 23:57") + pd.to_timedelta(T, "s")


def text(times=T, header="Time,Heater,Temp", separator=","):
    rows = [f"{t},{u},{y}" for t, u, y in zip(times, U, Y, strict=True)]
    return "\n".join([header, *rows, ""]).replace(",", separator)


def read(tmp_path, content, time="Time", u="Heater", y="Temp", time_unit="s", dt=10):
    path = tmp_path / "log.csv"
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    keys = Logs(files=["log.csv"], time=time, columns={"u": u, "y": y})
    return read_log(path, keys, PlantSection(dt=dt, time_unit=time_unit, ode={}), ["u", "y"], [])


SAME = {
    "tabs in UTF-16": (text(separator="\t").encode("utf-16"), {}),
    "spaces": (text(separator="   ").replace("\n", "\n  "), {}),
    "bars": (text(separator=" | "), {}),
    "decimal commas": (text(separator=";").replace(".", ","), {}),
    "Windows": (text(header="TIME [s],heater (%),Temp (°C)").encode("cp1252"), {}),
    "title": ("Rig 2\nSaved,2024-02-01,10:00\n\n" + text(), {}),
    "units below": (text(T / 60, "Time,Heater,Temp\nmin,%,°C"), {}),
    "no header": (text(header=""), {"time": None, "u": "2", "y": "3"}),
    "empty rows": (text().replace("\n90", "\n\n,,\n# door\nTime,Heater,Temp\n90"), {}),
    "milliseconds": (text(1000 * T + 512, "time_ms,Heater,Temp"), {"time": "time_ms"}),
    "unit in the key": (text(1000 * T), {"time": "Time (ms)"}),
    "Unix": (text(1000 * (T + 1785704376)), {}),
    "ISO": (text(STAMPS.strftime("%Y-%m-%dT%H:%M:%S+01:00")), {}),
    "day first": (text(STAMPS.strftime("%d.%m.%Y %H:%M:%S")), {}),
    "month first": (text(STAMPS.strftime("%m/%d/%Y %I:%M:%S %p")), {}),
    "clock": (text(STAMPS.strftime("%H:%M:%S.%f")), {}),
    "twelve hours": (text(STAMPS.strftime("%I:%M:%S %p")), {}),
    "minutes and seconds": (text(STAMPS.strftime("%M:%S")), {"time": "Time (min)"}),
    "newest first": ("\n".join(["Time,Heater,Temp", *text().split()[:0:-1]]), {}),
    "expression": (text(), {"y": "(`Temp` + Heater) - heater"}),
}


@pytest.mark.parametrize("name", SAME)
def test_a_log_is_read_however_it_was_saved(tmp_path, name):
    log = read(tmp_path, SAME[name][0], **SAME[name][1])
    np.testing.assert_allclose([log.time, log.values["u"], log.values["y"]], [T, U, Y], atol=1e-6)


@pytest.mark.parametrize("index", [STAMPS, STAMPS - STAMPS[0]])
def test_parquet_with_its_times_in_the_index_is_read_in_the_plants_unit(tmp_path, index):
    pd.DataFrame({"Heater": U, "Temp": Y}, index.rename("Time")).to_parquet(tmp_path / "log.csv")
    log = read(tmp_path, None, time_unit="min", dt=0.5)
    np.testing.assert_allclose([log.time, log.values["y"]], [T / 60, Y])


THOUSANDS = "Time\tHeater\tTemp\n" + "".join(f"{t:.0f}\t1\t1,{200 + t:.0f}\n" for t in T)
FAULTS = [
    (
        text().replace(",0.75", ",#DIV/0!"),
        {},
        "row 4: '#DIV/0!' in the column Temp is not a number",
    ),
    (THOUSANDS, {}, "row 2: '1,200' in the column Temp may have a decimal mark or"),
    (text().replace(".", ","), {}, "row 2 has more numbers than the header"),
    (text().replace("\n120.0", "\n1.0"), {}, "row 6: the time goes back"),
    (text().replace("\n120.0", "\n"), {}, "row 6: '' in the column Time is no time"),
    (text(STAMPS.strftime("%M:%S")), {}, "row 2: '57:00' .* may be hours or minutes"),
    (text(45323 + T / 86400), {}, "row 2: .* may be a spreadsheet's date"),
    (text(1000 * T), {}, r"33,000 steps .* as \(ms\)"),
    (text(), {"y": "Tempe"}, "no column 'Tempe' for logs.columns.y. Did you mean 'Temp'"),
    (text(header="Time,Heater (V),Heater (%)"), {}, "columns 2 and 3 are all named 'Heater'"),
    (text(header=""), {}, "There is no header, so give a number from 1 to 3"),
    ("Time,Heater,Temp\n", {}, "holds a time and a number"),
    (b"PK\3\4", {}, "Save the log as CSV"),
    (b"PAR1 cut short", {}, "cannot be read"),
    (None, {}, "No such file"),
]


@pytest.mark.parametrize(("content", "keys", "message"), FAULTS, ids=[f[2] for f in FAULTS])
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, keys, message):
    with pytest.raises(KernelMpcError, match=rf"log\.csv.*{message}"):
        read(tmp_path, content, **keys)


def test_a_log_beyond_the_limit_is_refused_and_not_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MOST_ROWS", 11)
    with pytest.raises(KernelMpcError, match="at most 11 rows"):
        read(tmp_path, text())


def test_an_input_is_held_through_gaps_and_repeated_times():
    log = Log("log", np.array([0, 1, 2.5, 2.5, 5]), {"u": np.array([2, np.nan, 9, 6, 0])})
    np.testing.assert_allclose(log.held("u", 2, 4), [2, 5, 3, 0])
