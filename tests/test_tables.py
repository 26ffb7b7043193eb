import csv
import json

import numpy as np
import pytest
from support import close

import jaxr3bp as r3

TABLE = "I,phi,I_new,phi_new\n1.5,0.25,1.75,4.0\n2.0,-1e-3,2.125,3.5\n"
VALUES = [[1.5, 2.0], [0.25, -1e-3], [1.75, 2.125], [4.0, 3.5]]
FORMS = {
    "plain": TABLE.encode(),
    "bom": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page": ("Données\n" + TABLE).encode("cp1252"),
    "crlf": TABLE.replace("\n", "\r\n").encode(),
    "cr": TABLE.replace("\n", "\r").encode(),
    "semicolons": TABLE.replace(",", ";").replace(".", ",").encode(),
    "sep line": ("sep=;\n" + TABLE.replace(",", ";")).encode(),
    "tabs": TABLE.replace(",", "\t").encode(),
    "spaces": ("# " + TABLE.replace(",", "   ")).encode(),
    "fortran": TABLE.replace("-1e-3", "-1.0D-03").replace("1.5,", "0.15d1,").encode(),
    "case": TABLE.upper().encode(),
    "order": "\n".join(",".join(line.split(",")[::-1]) for line in TABLE.split()).encode(),
    "empty rows": TABLE.replace("\n", "\n\n,,,\n").encode(),
    "title": ("My points: I, phi and their images\n\n" + TABLE).encode(),
    "primes and units": TABLE.replace("I,phi,I_new,phi_new", "I,φ (rad),I',φ′ [rad]").encode(),
    "more columns": TABLE.replace("\n", ',"a, b"\n').encode(),
    "unicode minus": TABLE.replace("-", "−").encode(),
}


def columns(samples):
    return [samples.action, samples.phase, samples.new_action, samples.new_phase]


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(tmp_path, form):
    (tmp_path / "table").write_bytes(FORMS[form])
    close(columns(r3.read_samples(tmp_path / "table")), VALUES)


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "is empty"),
        ("1,2,3,4\n", "no header"),
        (TABLE.replace(",phi,", ",angle,"), "line 1 lacks phi"),
        (TABLE.replace("phi_new", "phi_new,I"), "line 1: two columns are named I"),
        (TABLE.replace(".", ","), "line 2: it has 8 columns.*decimal commas"),
        (TABLE.replace(",", ";").replace("1.75", "1,750"), "line 2: '1,750' has a comma"),
        (TABLE.replace("2.125", "nan"), "line 3: I_new is 'nan'"),
        (TABLE.replace("2.125", ""), "line 3: I_new is empty"),
        (TABLE.replace("2.0,", "#N/A,"), "line 3: I is '#N/A'"),
        (TABLE[:-5], "line 3: it has 3 columns"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_unreadable_tables(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(r3.InputError, match=message):
        r3.read_samples(tmp_path / "table")


def test_oversized_and_missing_files(tmp_path):
    with open(tmp_path / "huge", "wb") as stream:
        stream.truncate(2**28 + 1)
    with pytest.raises(r3.InputError, match="limit of 256 MiB"):
        r3.read_samples(tmp_path / "huge")
    with pytest.raises(r3.InputError, match="cannot read"):
        r3.read_samples(tmp_path / "absent")


@pytest.mark.parametrize(
    "text",
    [
        "  1.5e-03  0.25  -0.6\n  2.0e-03  3.0  -0.6\n",
        "Title\nJ;phi;t\n1,5D-03;0,25;1\n\n2D-3;3;1\n",
        "0.0015, 0.25\n0.002, 3\n",
    ],
)
def test_dom_and_rng_files(tmp_path, text):
    (tmp_path / "dom").write_text(text)
    (tmp_path / "rng").write_text("0.001 4\n0.003 5\n")
    close(columns(r3.read_samples(tmp_path / "dom", tmp_path / "rng")), [[1.5, 2], [0.25, 3], [1, 3], [4, 5]], 1e-15)
    (tmp_path / "rng").write_text("0.001 4\n")
    with pytest.raises(r3.InputError, match="row by row"):
        r3.read_samples(tmp_path / "dom", tmp_path / "rng")


HEADER = (
    '"Id ","x0 (LU) ","y0 (LU) ","z0 (LU) ","vx0 (LU/TU) ","vy0 (LU/TU) ","vz0 (LU/TU) ",'
    '"Period (days) ","Period (TU) ","Mass ratio"'
)
ROW = '"{}","{}","0","-0.1816","0","-0.1017","0","6.66","1.5017","1.215058560962404E-2"'


def test_catalogue_keeps_good_rows_and_text_stays_text(tmp_path):
    rows = [ROW.format("=1+1", "1.0213"), ROW.format(8, "x"), ROW.format(9, "0.98784941439"), ROW.format(10, "1.0214")]
    rows[2] = rows[2].replace("-0.1816", "0")
    (tmp_path / "in.csv").write_text("\r\n".join([HEADER, *rows]))
    catalogue = r3.read_catalogue(tmp_path / "in.csv").corrected()
    assert list(catalogue.faults) == [1, 2] and "line 3" in catalogue.faults[1]
    catalogue.write(tmp_path / "out.csv")
    assert [row[0] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())] == ["Id ", "'=1+1", "10"]
    again = r3.read_catalogue(tmp_path / "out.csv")
    assert again.orbits.system.mu == r3.EARTH_MOON.mu
    close(again.orbits.state, np.asarray(catalogue.orbits.state)[[0, 3]])
    with pytest.raises(r3.InputError, match="is for the mass ratio"):
        r3.read_catalogue(tmp_path / "in.csv", r3.SUN_EARTH)


def test_catalogue_reply_with_mixed_values(tmp_path):
    reply = {
        "system": {"mass_ratio": " 1.2e-02", "lunit": 400000, "tunit": "380000", "radius_secondary": 1700},
        "fields": ["x", "y", "z", "vx", "vy", "vz", "jacobi", "period", "stability"],
        "data": [[" 1.02", 0, "-0.18", 0.0, "-0.1", " 0.0", 3.04, " 1.5", 1.3], [1, 2]],
    }
    (tmp_path / "reply.json").write_text(json.dumps(reply), encoding="utf-16")
    catalogue = r3.read_catalogue(tmp_path / "reply.json")
    close(catalogue.orbits.state[0], [1.02, 0, -0.18, 0, -0.1, 0])
    assert list(catalogue.faults) == [1] and catalogue.orbits.system.units.radii_km[1] == 1700
    (tmp_path / "reply.json").write_text('{"message": "no such family"}')
    with pytest.raises(r3.InputError, match="no such family"):
        r3.read_catalogue(tmp_path / "reply.json")
