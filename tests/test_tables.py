import csv
import json
import warnings

import numpy as np
import pytest
from support import close

import jaxr3bp as r3
from jaxr3bp.io.tables.maps import read_points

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


@pytest.fixture
def file(tmp_path):
    def write(text, name="table"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


POINTS = [[4, np.pi / 2], [5, np.pi]]
ROWS = f"4,{np.pi / 2}\n5,{np.pi}\n"


def labelled(first, second, header="label,I,phi"):
    return f"{header}\n{first},4,{np.pi / 2}\n{second},5,{np.pi}\n"


@pytest.mark.parametrize(
    "text",
    [
        *(
            f"I,{heading}\n4,90\n5,180\n"
            for heading in ("phi (deg)", "PHI [DEGREES]", "φ (°)", "phi_deg", "phi°", "phi in deg", '"phi\n(deg)"')
        ),
        "I phi (in degrees)\n4 90\n5 180\n",
        "I,phi\n,deg\n4,90\n5,180\n",
        "I,phi\n# -, deg\n4,90\n5,180\n",
        "I phi\n[-] [deg]\n4 90\n5 180\n",
        "I;phi (rev)\n4;0,25\n5;0,5\n",
        "I (action),phi (mod 2π)\n" + ROWS,
        "I (-),phi (initial)\n" + ROWS,
        "I,phi\n-,-\n" + ROWS,
        "i,phi\n" + ROWS,
        "I,phi\n#3,1\n% 3,1\n" + ROWS,
        f"I,phi (deg),phi (rad)\n4,0,{np.pi / 2}\n5,0,{np.pi}\n",
        f"i,J_v,phi\n0,0.004,{np.pi / 2}\n1,0.005,{np.pi}\n",
        f"i,jv,phi\n17,0.004,{np.pi / 2}\n3,0.005,{np.pi}\n",
        labelled(0, 1, "i,I,phi"),
        labelled(1, 2, "i,action,phi"),
        labelled(0.004001, 0.005001, "j_v,i,phi"),
        labelled("#1", "%2") + '# a comment, with, commas\n#"put aside",6,1\n',
        labelled('"two\n\n# lines"', '"a ""b""\r\nc"'),
        labelled('5" disc', '7" disc'),
        labelled("min", "max"),
        labelled("total", "total"),
    ],
)
def test_points_as_people_write_them(file, text):
    with warnings.catch_warnings(action="error"):
        close(read_points(file(text)), POINTS, 1e-15)


@pytest.mark.parametrize(
    "text, message",
    [
        (labelled("a", "b") + "Total,9,4.71\n", "line 4: the row 'Total' sums up the others"),
        (labelled("a", "b") + "Mean,4.5,2.36\n", "line 4: the row 'Mean'"),
        ("I,phi\n" + ROWS + "Sum:,4.71\n", "line 4: the row 'Sum:'"),
        (labelled("a", "% of b"), "line 3: read as a row"),
        ("# angles in degrees\nI,phi\n" + ROWS, "read as radians"),
    ],
)
def test_a_doubtful_reading_is_said(file, text, message):
    with pytest.warns(UserWarning, match=message):
        close(read_points(file(text)), POINTS)


@pytest.mark.parametrize("form, header", [("{:.8e}", "I,phi"), ('"{}"', "I,phi"), ("{:.8f}", "I,phi"), ("{:.8E}", "")])
def test_a_table_that_stops_inside_its_last_number_is_never_read_in_silence(file, form, header):
    values = np.array([[0.004, 0.125], [0.005, 0.25], [0.006, 0.026123]])
    text = "\n".join([header, *(",".join(map(form.format, row)) for row in values)])

    def phases(text):
        return read_points(file(text))[:, 1] if header else r3.read_samples(file(text), file(text, "rng")).phase

    with warnings.catch_warnings(action="error"):
        close(phases(text), values[:, 1])
        for lost in range(1, len(form.format(values[-1, 1])) + 1):
            with pytest.raises(UserWarning if "f" in form and lost < 10 else r3.InputError, match="line 4"):
                phases(text[:-lost])


@pytest.mark.parametrize("rows", ["1,0.25\n2,0.75\n3,1", "1,1e-3\n2,2e-3\n3,1", "1.000e0,1.000e0\n1.000e0,1.000e0"])
def test_a_typed_table_needs_no_last_line_end(file, rows):
    with warnings.catch_warnings(action="error"):
        assert read_points(file(f"I,phi\n{rows}"))[-1, 1] == 1


def test_a_lost_exponent_among_numbers_of_no_one_form(file):
    with pytest.warns(UserWarning, match="line 4: the last number, '2.6123456', has no line end"):
        read_points(file("I,phi\n1,0.25\n2,1.2345678e-05\n3,2.6123456"))


def test_a_catalogue_that_is_cut_off_keeps_its_whole_rows(file):
    text = "\n".join([HEADER, ROW.format(1, 1.0213), ROW.format(2, 1.0214)])
    for cut in (text[: text.rindex("17")], text[:-4]):
        catalogue = r3.read_catalogue(file(cut))
        assert list(catalogue.faults) == [1] and catalogue.orbits.period[0] == 1.5017


def test_a_lone_column_i_that_counts(file):
    with pytest.warns(UserWarning, match="counts like an index"):
        close(read_points(file("i,phi\n1,0.5\n2,0.5\n")), [[1, 0.5], [2, 0.5]])


@pytest.mark.parametrize(
    "text, message",
    [
        ("I,phi (gon)\n4,100\n", "unit 'gon' of the column 'phi .gon.'"),
        ("I,phi\n-,gon\n4,100\n", "unit 'gon'"),
        ("I,phi (km)\n4,100\n", "unit 'km'.*no known unit of angle"),
        ("I (km2/s),phi\n4,1\n", "unit 'km2/s'"),
        ("I,phi_gon\n4,100\n", "lacks phi, and its other columns are 'phi_gon'"),
        ("I,phi (rad)\n,deg\n4,1\n", "has the unit 'deg' under it"),
        ("I phi\ndeg\n4 90\n", "give each column a unit"),
        ("I,J_V,PHI\n0,0.004,1\n1,0.005,1\n", "'I' counts the rows"),
        ("label,I,phi\n#1,four,1\n", "line 2: I is 'four'"),
        ("I,phi\n#####,1\n", "line 2: I is '#####'"),
        ('label,I,phi\n"a\nb",4,1\nc,5,?\n', "line 4: phi is"),
        ('label,I,phi\n"a,4,1\nb,5,1\n"c,6,1\n', "line 2: it has 1 columns"),
    ],
)
def test_points_that_are_refused(file, text, message):
    with pytest.raises(r3.InputError, match=message):
        read_points(file(text))


def test_units_and_unscaled_actions_of_samples(file):
    samples = r3.read_samples(file("J_v,phi_v (deg),J_v',phi_new_deg\n0.004,90,0.005,180\n"))
    close(np.ravel(columns(samples)), np.ravel(POINTS), 1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "# J_v phi (deg) t\n0.004 90 1\n",
        "radius angle_deg\n0.004 90\n",
        "a,b\n-,deg\n0.004,90\n",
        "i,phi (deg),J_v\n0,90,0.004\n",
        "I,phi_deg\n4,90\n",
    ],
)
def test_a_header_on_a_dom_file_is_heeded(file, text):
    close(np.ravel(columns(r3.read_samples(file(text), file(text, "rng")))), POINTS[0] * 2, 1e-15)


@pytest.mark.parametrize(
    "text, message",
    [
        ("0 0.004 1.5\n1 0.005 1.6\n", "J_v cannot be 1"),
        ("-0.6 1.5 0.004\n", "J_v cannot be -0.6"),
        ("NaN NaN 1\n0.004 1.5 1\n", "line 1: J_v is 'NaN'"),
        ("4.0E 03,1.5E 00\n0.004,1.5\n", "line 1: J_v is '4.0E 03'"),
    ],
)
def test_dom_files_that_are_refused(file, text, message):
    with pytest.raises(r3.InputError, match=message):
        r3.read_samples(file(text), file(text, "rng"))


def test_column_numbers_are_no_point(file):
    path = file("0,1\n0.004,1.5\n")
    with pytest.warns(UserWarning, match="numbers of the columns"):
        close(r3.read_samples(path, path).action, [4])


ORBIT = np.array([1.0213, 0.01, -0.1816, 0.02, -0.1017, 0.03, 1.5017])
MU, KM, SECONDS = 0.01215058560962404, 389703.264829278, 382981.289129055


def catalogue_text(header, length=1, speed=1, time=1, more=f",{MU}"):
    return f"{header}\n{','.join(map(str, ORBIT * np.repeat([length, speed, time], [3, 3, 1])))}{more}\n"


def with_units(length, speed, time):
    return f"x{length},y{length},z{length},vx{speed},vy{speed},vz{speed},period{time},mu"


def only_orbit(catalogue):
    assert not catalogue.faults
    return np.append(catalogue.orbits.state, catalogue.orbits.period)


@pytest.mark.parametrize(
    "text",
    [
        catalogue_text(with_units(" (km)", " (km/s)", " (days)"), KM, KM / SECONDS, SECONDS / 86400),
        catalogue_text(with_units("_m", "_m_s", "_hours"), 1000 * KM, 1000 * KM / SECONDS, SECONDS / 3600),
        catalogue_text(with_units(" [LU]", " [km s⁻¹]", " [s]"), 1, KM / SECONDS, SECONDS),
        catalogue_text(with_units("", "", "") + "\nkm,km,km,km/s,km/s,km/s,d,", KM, KM / SECONDS, SECONDS / 86400),
        catalogue_text("Rx,Ry,Rz,Vx,Vy,Vz,Period,MassParameter"),
        catalogue_text("x0,y0,z0,xDot0,yDot0,zDot0,T,mu"),
        catalogue_text("x,y,z,vx,vy,vz,period,mu,T,t,x_km,Rx", more=f",{MU},9,9,9,9"),
        catalogue_text(with_units("(0)", " (nondim)", " (TU)").upper()),
    ],
)
def test_catalogue_names_and_units(file, text):
    close(only_orbit(r3.read_catalogue(file(text), r3.EARTH_MOON)), ORBIT, 1e-15)


def test_a_label_in_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "table").write_text(catalogue_text(with_units("", "", "") + ",id", more=f",{MU},été"), "cp1252")
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert r3.read_catalogue(tmp_path / "table").ids == ["été"]


def test_whose_units_convert_a_catalogue(file):
    header, scales = with_units("_km", "_km_s", "_s"), (384400, 384400 / 375190, 375190)
    own = r3.read_catalogue(file(catalogue_text(header + ",lStar_km,TU (s)", *scales, f",{MU},384400,375190")))
    given = r3.read_catalogue(file(catalogue_text(header, *scales)), r3.RTBP(MU, r3.Units(384400, 375190)))
    with pytest.warns(UserWarning, match="converted with LU = 389703.265 km"):
        assumed = r3.read_catalogue(file(catalogue_text(header, KM, KM / SECONDS, SECONDS)))
    close([only_orbit(each) for each in (own, given, assumed)], [ORBIT] * 3, 1e-15)
    assert own.days_per_unit == 375190 / 86400 and own.orbits.system.units.radii_km[1] == 1737.1
    with pytest.raises(r3.InputError, match="has periods with TU = 375190 s"):
        r3.read_catalogue(file(catalogue_text(header + ",period", *scales, f",{MU},{ORBIT[6]}")))


@pytest.mark.parametrize(
    "text, message",
    [
        (catalogue_text(with_units(" (km)", "", ""), more=",0.3"), "unit 'km'.*no physical units"),
        (catalogue_text(with_units("", "", " (months)")), "unit 'months'"),
        (catalogue_text(with_units("", "", "") + "\nft,ft,ft,ft/s,ft/s,ft/s,weeks,"), "unit 'ft'"),
        (catalogue_text(with_units("", "", "") + " (km^3/s^2)"), "unit 'km.3/s.2'"),
        (catalogue_text("x,y,z,vx,vy,vz,t,mu"), "lacks period"),
        (catalogue_text(with_units("", "", "") + ",LU (km)", more=f",{MU},384400 km"), "length unit is '384400 km'"),
        (catalogue_text(with_units("", "", "") + ",LU (km)", more=f',{MU},"384,400"'), "'384,400' has a comma"),
        ('{"signature": {"version": "1.0"}, "count": "0"}', "holds no orbits"),
        ('{"signature": {"version": "2.0"}, "fields": [], "data": [[]]}', "version 2.0"),
    ],
)
def test_catalogues_that_are_refused(file, text, message):
    with pytest.raises(r3.InputError, match=message):
        r3.read_catalogue(file(text))


@pytest.mark.parametrize(
    "name, mu, radii",
    [("Mars-Phobos", 1.6e-8, (3396.19, 11)), ("saturn-enceladus", 1.9e-7, (60268, 11)), ("Ida-Dactyl", MU, (0, 11))],
)
def test_a_reply_names_its_system(file, name, mu, radii):
    reply = {
        "system": {"name": name, "mass_ratio": mu, "lunit": 9000, "tunit": 4000, "radius_secondary": 11},
        "fields": ["x (km)", "y", "z", "vx", "vy", "vz", "period"],
        "data": [[9000 * ORBIT[0], *ORBIT[1:]]],
    }
    catalogue = r3.read_catalogue(file(json.dumps(reply)))
    assert catalogue.orbits.system.units == r3.Units(9000, 4000, radii, name.lower(), name.title().split("-"))
    close(only_orbit(catalogue), ORBIT, 1e-15)
    with pytest.raises(r3.InputError, match="lunit is '9000 mi'"):
        r3.read_catalogue(file(json.dumps(reply).replace('"lunit": 9000', '"lunit": "9000 mi"')))


@pytest.mark.parametrize(
    "name, first, period, days",
    [
        ("seeds/em_l1_to_l5_families.csv", "L1 - Lyapunov", 2.743, 4.3644),
        ("jpl-more/jpl_em_dro.csv", "1", 6.3052152327579369, SECONDS / 86400),
        ("jpl-more/jpl_saturn_enceladus_l1_halo.csv", "430", 3.0729337589388797, 0.2189037),
    ],
)
def test_other_peoples_catalogues(data, name, first, period, days):
    catalogue = r3.read_catalogue(data / name)
    assert not catalogue.faults and catalogue.ids[0] == first
    assert len(catalogue.ids) == len((data / name).read_text().splitlines()) - 1
    close([catalogue.orbits.period[0], catalogue.days_per_unit], [period, days], 1e-7)
