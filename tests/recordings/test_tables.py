"""One log, spelled in many ways, must give one frame."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsec import TooLargeError, read_table

TIME = np.arange(12) / 4
LOG = pd.DataFrame(
    {"time": TIME, "angle": (1500 * np.sin(4 * TIME)).round(3), "speed": np.cos(TIME).round(4)}
)
CSV = LOG.to_csv(index=False, lineterminator="\n")
NAMES, BODY = CSV.split("\n", 1)
GERMAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def spelled(spell, separator=","):
    return LOG.map(spell).to_csv(index=False, sep=separator)


def with_line(line, at=5, text=CSV):
    lines = text.split("\n")
    return "\n".join([*lines[:at], line, *lines[at:]])


SPELLINGS = {
    "plain": CSV,
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", " "),
    "aligned": LOG.to_string(index=False),
    "padded": CSV.replace(",", " , "),
    "markdown": with_line("|---|--:|---|", 1, "|" + CSV.replace(",", "|").replace("\n", "|\n|")),
    "quoted": LOG.to_csv(index=False, quoting=1),
    "decimal comma": GERMAN,
    "decimal comma and spaces": GERMAN.replace(";", " "),
    "quoted decimal comma": spelled(lambda x: str(x).replace(".", ",")),
    "thousands": spelled(lambda x: f"{x:,}"),
    "thousands points": spelled(lambda x: f"{x:,}".translate({44: 46, 46: 44}), ";"),
    "thousands spaces": spelled(lambda x: f"{x:,}".translate({44: 0x202F, 46: 44}), ";"),
    "typographic minus": CSV.replace("-", "\u2212"),
    "accounting": spelled(lambda x: f"({-x})" if x < 0 else x),
    "fortran": spelled(lambda x: f"{x:.8E}".replace("E", "D"), " "),
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Rig 4, test 2\n\n" + CSV,
    "title with separators": "Rig 4,,\n,,\n" + CSV,
    "settings": "Date,2024-03-01\nRate,4,Hz\nOperator,none,given\n" + CSV,
    "summary": "low,high,mean\n" + "1,2,3\n" * 3 + "\n" + CSV,
    "units of none": with_line("-,-,-", 1),
    "units of one": with_line("s,1,1", 1),
    "many settings": "".join(f"gain {k}: {k}.5\n" for k in range(150)) + CSV,
    "comments": "# rig 4\n" + with_line('# a 5" pause, 3, 4') + "// end\n",
    "names in a comment": "# rig 4\n# " + CSV.replace(",", " "),
    "units": with_line("s,deg,m/s", 1),
    "units in brackets": with_line("[s],[furlong],[1]", 1),
    "units with a blank": with_line(",knots,knots", 1),
    "groups": "clock,arm,arm\n" + CSV,
    "campbell": "TOA5,rig,CR1000,12,a,b\n" + with_line("TS,deg,rpm\n,Avg,Smp", 1),
    "trailing commas": CSV.replace("\n", ",\n"),
    "trailing commas in the data": NAMES + "\n" + BODY.replace("\n", ",,\n"),
    "empty first column": "," + CSV.replace("\n", "\n,"),
    "empty rows": with_line("\n  \n,,") + ",,\n\n",
    "names again": with_line(NAMES),
    "total": CSV + "Total,12.5,3\n",
    "sign-off": CSV + "End of log\n",
    "row numbers": LOG.to_csv(),
    "row numbers of R": NAMES + "\n" + LOG.set_axis(range(1, 13)).to_csv(header=False),
    "zeros after a power cut": CSV + "\0" * 5000,
    "zeros before a line": with_line("\0" * 50),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_frame(read, name):
    pd.testing.assert_frame_equal(read(SPELLINGS[name]), LOG, check_exact=True)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *(("T °C", x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("T °C", "cp1252"),
        ("Größe µm", "cp1252"),
        ("Température", "cp1252"),
        ("Температура воды", "cp1251"),
        ("水の温度センサー", "cp932"),
    ],
)
def test_names_survive_their_encoding(read, name, encoding):
    frame = read(CSV.replace("angle", name).encode(encoding))
    assert frame.equals(LOG.rename(columns={"angle": name}))


@given(st.lists(st.floats(allow_nan=False), min_size=4, max_size=20), st.sampled_from(".,"))
def test_every_digit_is_kept(tmp_path_factory, values, mark):
    frame = pd.DataFrame({"t": np.arange(len(values)) / 2, "x": values})
    frame.to_csv(
        path := tmp_path_factory.mktemp("digits") / "x", sep=";", decimal=mark, index=False
    )
    assert read_table(path).equals(frame)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (BODY, ["column1", "column2", "column3"]),
        ("Rig 4\n" + BODY, ["column1", "column2", "column3"]),
        ("0,1,2\n" + BODY, ["0", "1", "2"]),
        ("time,1,2\n" + BODY, ["time", "1", "2"]),
        ("t,x,x\n" + BODY, ["t", "x", "x_2"]),
        ("t,,x\n" + BODY, ["t", "column2", "x"]),
        ("s,V,A\n" + BODY, ["s", "V", "A"]),
        ("Rig,Values,\nh,m,site\n" + BODY, ["h", "m", "site"]),
        ("t,V,A\ns,V,A\n" + BODY, ["t", "V", "A"]),
        ('t,"angle\n(deg)","a,b"\n' + BODY, ["t", "angle (deg)", "a,b"]),
        ("#,x,y\n" + BODY, ["#", "x", "y"]),
        ("t (s) x (m) v\n" + BODY.replace(",", " "), ["t (s)", "x (m)", "v"]),
    ],
)
def test_no_row_is_lost_to_odd_names(read, text, names):
    assert read(text).equals(LOG.set_axis(names, axis=1))


def test_units_are_kept_and_the_names_line_can_be_given(read):
    assert read(SPELLINGS["units"]).attrs["units"] == {"time": "s", "angle": "deg", "speed": "m/s"}
    assert read(with_line("tick,furlong,knot", 1), header=1).equals(LOG)


@pytest.mark.parametrize("word", ["", "NaN", "n/a", "#N/A", "#DIV/0!", "-", "NULL"])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_a_missing_value_is_nan_wherever_it_stands(read, word, row):
    written, expected = LOG.astype(object), LOG.copy()
    written.iloc[row, 0], expected.iloc[row, 0] = word, np.nan
    assert read(written.to_csv(index=False)).equals(expected)


def test_a_blank_among_aligned_columns_stays_in_its_column(read):
    gappy = LOG.assign(angle=LOG["angle"].drop(5))
    assert read(gappy.to_string(index=False, na_rep="")).equals(gappy)


def test_a_word_in_the_data_is_not_taken_for_names(read):
    assert read(with_line("0.3,ERR,1", 2, BODY)).shape == (13, 3)


def test_a_row_of_nan_is_kept_and_a_short_column_is_padded(read):
    assert read(with_line("nan,nan,nan")).iloc[4].isna().all()
    frame = read('"u","y","Ts",\n1.5,2,4,\n2.5,3,,\n3.5,4,,\n\n')
    assert frame.fillna(0).to_dict("list") == {
        "u": [1.5, 2.5, 3.5],
        "y": [2, 3, 4],
        "Ts": [4, 0, 0],
    }


@pytest.mark.parametrize("word", ["ERR", "12 V", "<0.5", "1_000"])
def test_one_word_keeps_a_column_as_text_and_is_named(read, word):
    text = with_line(f"0.8,{word},1")
    frame = read(text)
    assert frame["angle"].tolist()[3:5] == [str(LOG["angle"][3]), word]
    assert f"line 6 has '{word}'" in frame.attrs["text"]["angle"]
    assert read(text, missing=word)["angle"].isna().tolist() == [k == 4 for k in range(13)]


def test_a_word_far_down_a_long_file_is_found(read):
    """pandas types this many columns in pieces of 16,384 rows."""
    rest = ";0" * 60 + "\n"
    frame = read(f"0,5;1,125{rest}" * 17_000 + f"0,5;n/a{rest}0,5;2,250{rest}")
    frame = frame.rename(columns={"column2": "x"})
    assert frame["x"].value_counts(dropna=False).tolist() == [17_000, 1, 1]
    assert frame["x"].max() == 2.25


def test_labels_codes_and_long_integers(read):
    rows = (f"{1_700_000_000_000_000_001 + k},{'ab'[k % 2]},{k - 999},{k < 2}\n" for k in range(4))
    frame = read("ns,rig,x,on\n" + "".join(rows), missing=[-999])
    assert frame["ns"].diff().tolist()[1:] == [1, 1, 1]
    assert frame["rig"].tolist() == list("abab")
    assert frame.attrs["text"] == {"rig": "text"}
    assert frame["x"].fillna(0).tolist() == [0, -998, -997, -996]
    assert frame["on"].tolist() == [True, True, False, False]


def test_a_comma_with_two_readings_is_asked_about(read):
    text = "t;x\n1;1,250\n2;2,500\n3;3,750\n"
    with pytest.raises(ValueError, match="'1,250' may mark decimals or thousands.*--decimal"):
        read(text)
    assert read(text, decimal=",")["x"].tolist() == [1.25, 2.5, 3.75]
    assert read(text, decimal=".")["x"].tolist() == [1250, 2500, 3750]
    assert read(text + "4;0,125\n")["x"].tolist() == [1.25, 2.5, 3.75, 0.125]
    with pytest.raises(ValueError, match="'1.250' may mark decimals or thousands"):
        read(text.replace(",", "."))
    assert read(text.replace(",", "."), decimal=",")["x"].tolist() == [1250, 2500, 3750]


def test_one_column_with_decimal_commas_is_not_two(read):
    assert read("x\n1,5\n2\n3,25\n4,5\n")["x"].tolist() == [1.5, 2, 3.25, 4.5]
    assert read("x,y\n1,5\n2,6\n").shape == (2, 2)
    with pytest.raises(ValueError, match="one number or two"):
        read("1,5\n2,5\n")
    assert read("1,5\n2,5\n", decimal=",")["column1"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        (NAMES, {}, "no rows of numbers"),
        (with_line("1,2,3,4"), {}, "Line 6 has 4 cells"),
        (with_line("1,2,3,4", 1), {}, "Line 2 has 4 cells"),
        (CSV.replace(".", ","), {}, "Line 2 has 6 cells"),
        (with_line("1,2").replace(",", " "), {}, "Line 6 has 2 of the 3"),
        (with_line('1,"2,3'), {}, "line 6 never closes"),
        (bytes(range(256)) * 4, {}, "binary"),
        (gzip.compress(CSV.encode())[:-20], {}, "damaged"),
        ("°" + CSV, {"encoding": "ascii"}, "not ascii"),
        (CSV, {"encoding": "klingon"}, "encoding must"),
        (CSV, {"decimal": ";"}, "decimal must"),
        (CSV, {"separator": "::"}, "separator must"),
        (CSV, {"header": 99}, "header is 99"),
        (CSV, {"timezone": "Mars/Base"}, "timezone must"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 24 else "",
)
def test_a_refusal_names_its_cause(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_unread(read, monkeypatch, pack):
    monkeypatch.setenv("TORCHSEC_MEMORY_GB", "0.001")
    assert read(pack(CSV.encode())).equals(LOG)
    # Were it read, the complaint would be of binary data.
    with pytest.raises(TooLargeError, match="TORCHSEC_MEMORY_GB"):
        read(pack(b"\x01" * 100_000))
