"""One recording, as loggers and instruments write it, must give one set of times and states."""

import io

import numpy as np
import pandas as pd
import pytest

from torchsec import read_table
from torchsec.cli import main
from torchsec.lightning.tables import Columns
from torchsec.recordings.runs import read_recording

STEP, ROWS = 0.25, range(12)
TIMES = STEP * np.array(ROWS)
STATES = np.column_stack([3 * np.sin(4 * TIMES), np.cos(3 * TIMES)]).round(3)
START = pd.Timestamp("2024-03-14 23:59:59")


def rows(form, chosen=ROWS, origin=0):
    """`form` may use k, t, x, y, a date d, and an epoch's ns, which jitter as `late`."""
    lines = []
    for k in chosen:
        t, (x, y) = TIMES[k] - origin, STATES[k]
        ns = 1_700_000_000_500_000_000 + 250_000_000 * k
        stamps = {"ns": ns, "late": ns + 7_000_001 * (k * k % 5), "s": ns // 10**9}
        d = START + pd.Timedelta(seconds=t)
        stamps |= {"part": ns % 10**9, "ms": d.microsecond // 1000}
        lines.append(form.format(k=k, t=t, x=x, y=y, d=d, **stamps) + "\n")
    return "".join(lines)


def segment(names="X_Value\tx\ty", time="10:00:00.5", origin=0, gap="\t", steps=(STEP, STEP)):
    tags = {
        "Samples": (12, 12),
        "Date": ("2024/03/14",) * 2,
        "Time": (time,) * 2,
        "Y_Unit_Label": ("Newtons", "(m/s)^2"),
        "X_Dimension": ("Time",) * 2,
        "X0": (f"{origin:.4E}",) * 2,
        "Delta_X": steps,
    }
    lines = "".join(f"{tag}\t{a}{gap}{b}\t\n" for tag, (a, b) in tags.items())
    return f"\t\nChannels\t2\t\t\n{lines}***End_of_Header***\t\t\n{names}\tComment\n"


LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n"
EARLY, LATE = ROWS[:6], ROWS[6:]
CLOCK, NO_X, XY = "{d:%H:%M:%S.%f}", "\t{x}\t{y}", "{x},{y}"
BESIDE = ["Record Length,1.2e+01,", "Sample Interval,2.5e-01,", ",,", "Source,{},", "Note,a b,"]
SETTINGS = "Logger 7 started\nGain,2\nOffsets,0.5,0.25\n"
HOBO = '"Plot Title: 7"\n"#","Date Time, GMT+01:00","x","y","Host Connected","End Of File"\n'
HOBO_ROW = "{k},{d:%m/%d/%y %I:%M:%S.%f %p},{x},{y},,"


def beside(name, value):
    sides = [side.format(name) for side in BESIDE] + [",,"] * 7
    return [f"{a},{b}," for a, b in zip(sides, rows("{t}, " + value).splitlines(), strict=True)]


# Each with the names of its states.
FILES = {
    "labview": (LVM + segment() + rows("{t}" + NO_X), "x y"),
    "labview without times": (LVM + segment() + rows(NO_X), "x y"),
    "labview with commas": ((LVM + segment() + rows(NO_X)).replace("\t", ","), "x y"),
    "labview with decimal commas": ((LVM + segment() + rows(NO_X)).replace(".", ","), "x y"),
    "labview with comments": (
        LVM + segment() + rows("{t}" + NO_X + "\tvalve open", EARLY) + rows("{t}" + NO_X, LATE),
        "x y",
    ),
    "labview with an empty channel": (
        LVM + segment("X_Value\tx\tUntitled\ty", gap="\t0\t") + rows("{t}\t{x}\t\t{y}"),
        "x y",
    ),
    "labview with a clock for each channel": (
        LVM + segment("X_Value\tx\tX_Value\ty", gap="\t\t") + rows("{t}\t{x}\t{t}\t{y}"),
        "x y",
    ),
    "labview segments by X0": (
        LVM + segment() + rows(NO_X, EARLY) + segment(origin=1.5) + rows(NO_X, LATE),
        "x y",
    ),
    "labview segments by date": (
        LVM + segment() + rows(NO_X, EARLY) + segment(time="10:00:02") + rows(NO_X, LATE),
        "x y",
    ),
    "labview with a special block": (
        LVM
        + "***Start_Special***\nPacket_Notes\n1\t2\n***End_Special***\n"
        + segment()
        + rows(NO_X),
        "x y",
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Ampere\n" + rows("{t:+E},{x:+E},{y:+E}"), "1 2"),
    "rigol": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e+00,2.5e-01\n" + rows("{k},{x},{y},"),
        "CH1 CH2",
    ),
    "rigol, saved again": (
        "Rig 4,,,,\n,,,,\nX,CH1,CH2,Start,Increment,Note\nSequence,Volt,Volt,-1,0.25,\n"
        + rows('"{k}","{x}","{y}","","",""'),
        "CH1 CH2",
    ),
    "graphtec": (
        "Data\nNumber,Date&Time,ms,CH1,CH2,Alarm,Out\nNO.,Time,ms,V,degC,A12,A34\n"
        + rows("{k},{d:%Y/%m/%d %H:%M:%S},{ms},{x},{y},LL,LL"),
        "CH1 CH2",
    ),
    "units that touch": (rows("t={t}s x={x}C y={y}%"), "x y"),
    "labchart": (
        "Interval=\t0.25 s\nChannelTitle=\tx\ty\nRange=\t10.0 V\t10.0 V\nTopValue=\t5\t5\n"
        + rows("{t}\t{x}\t{y}"),
        "x y",
    ),
    "names in a comment": ("%time,x,y,\n" + rows("{t},{x},{y},"), "x y"),
    "colours": (rows("\x1b[0;32mt:{t},x:{x},y:{y}\x1b[0m"), "x y"),
    "a title of as many words as a row": (
        "Plot Title: 7\n#,Date Time,x,y,Stopped\n" + rows(HOBO_ROW[:-1]),
        "x y",
    ),
    "rigol without counts": ("x,y,t0 = -1s, tInc = 2.5e-01s,\n" + rows("{x},{y},,"), "x y"),
    "tektronix": (
        "Model,MSO54\n\nChannel,CH1,,Channel,CH2\nSample Interval,0.25,,Sample Interval,0.25\n"
        "Vertical Units,V,,Vertical Units,V\n,,,,\nTIME,CH1,,TIME,CH2\n" + rows("{t},{x},,{t},{y}"),
        "CH1 CH2",
    ),
    "tektronix, settings beside": (
        "\n".join(map("".join, zip(beside("CH1", "{x}"), beside("CH2", "{y}"), strict=True))),
        "CH1 CH2",
    ),
    "siglent": (
        "Record Length,Analog:12\nSource,CH1,CH2\nSecond,Value,Value\n" + rows("{t}," + XY),
        "CH1 CH2",
    ),
    "yokogawa": (
        '"Model","DLM"\n"TraceName","x","y"\n"BlockSize",12,12\n"VUnit","V","V"\n'
        '"HResolution",2.5E-01,2.5E-01\n"HUnit","s","s"\n\n' + rows("," + XY),
        "x y",
    ),
    "campbell": (
        '"TOA5","rig","CR6","12"\n"TIMESTAMP","RECORD","x","y"\n"TS","RN","furlongs","knots"\n'
        '"","","Avg","Smp"\n' + rows('"{d}",{k},' + XY),
        "x y",
    ),
    "unknown units": ("Elapsed,x,y\ns,furlongs,knots\n" + rows("{t}," + XY), "x y"),
    "hobo": (
        HOBO
        + rows(HOBO_ROW, EARLY)
        + "6,03/15/24 12:00:00.26 AM,,,Logged,\n6,03/15/24 12:00:00.4 AM,,,Logged,\n"
        + rows(HOBO_ROW, LATE)
        + "13,03/15/24 12:00:01.75 AM,,,,Logged\n",
        "x y",
    ),
    "an event without a remark": (
        "t,x,y\n" + rows("{t}," + XY, EARLY) + "1.3,,\n" + rows("{t}," + XY, LATE),
        "x y",
    ),
    "second clock": (
        "time,header.seq,header.stamp,frame,x,y\n" + rows("{t},{k},{late},odom," + XY),
        "x y",
    ),
    "stamp that was never set": ("time,header.stamp,x,y\n" + rows("{t},0," + XY), "x y"),
    "nameless second clock": ("time,a,x,y\n" + rows("{t},{ns}," + XY), "x y"),
    "two named clocks": ("time,timestamp,x,y\n" + rows("{t},{late}," + XY), "x y"),
    "split clock": ("stamp.secs,stamp.nsecs,x,y\n" + rows("{s},{part}," + XY), "x y"),
    "split second clock": ("time,sec,nanosec,x,y\n" + rows("{t},{s},{part}," + XY), "x y"),
    "calendar": (
        "Year,Month,Day,Hour,Minute,Second,x,y\n" + rows("{d:%Y,%m,%d,%H,%M,%S.%f}," + XY),
        "x y",
    ),
    "slash before the hour": ("time,x,y\n" + rows("{d:%Y/%m/%d/%H:%M:%S.%f}," + XY), "x y"),
    "arduino": (rows(f"{CLOCK} -> {XY}"), "column1 column2"),
    "arduino with names": (
        "23:59:58.000 -> Ready\n23:59:58.100 -> x\ty\n" + rows(CLOCK + " -> {x}\t{y}"),
        "x y",
    ),
    "arduino under typed names": ("when,x,y\n" + rows(f"{CLOCK} -> {XY}"), "x y"),
    "arduino with labels": (rows(CLOCK + " -> x: {x} m/s y = {y} V"), "x y"),
    "tera term": (rows("[{d:%Y-%m-%d %H:%M:%S.%f}] {x} {y}"), "column1 column2"),
    "bare stamps": (rows(f"{CLOCK}\t{XY}"), "column1 column2"),
    "labels": ("Baud: 9600\n.5,y:1\n" + rows("t:{t},x:{x},y:{y}"), "x y"),
    "labels after a count": (rows("{k},t:{t},x:{x},y:{y}"), "x y"),
    "a label for two values": (rows("time={d} v={x},{y}"), "v v_2"),
    "a label to a line": (rows(">t:{t}\n>x:{x}\n>y:{y}"), "x y"),
    "labels under headings": (rows("t: {t}\na:\n  x: {x}\nb:\n  x: {y}\n---"), "a.x b.x"),
    "json lines": (rows('{{"t": {t}, "id": "a", "x": {x}, "y": {y}}}'), "x y"),
    "stated rate": ("# Sample rate: 0.004 kHz\nx,y\n" + rows(XY), "x y"),
    "stated interval": (
        "Sampling interval (ms);250,0\n\nx;y\n" + rows("{x};{y}").replace(".", ","),
        "x y",
    ),
    "settings between rows": (
        "".join(f"{SETTINGS}t,x,y\ns,V,V\n" + rows("{t}," + XY, part) for part in (EARLY, LATE)),
        "x y",
    ),
    "a message between rows": (
        "t,x,y\n" + rows("{t}," + XY, EARLY) + "WiFi lost, try 2\n" + rows("{t}," + XY, LATE),
        "x y",
    ),
}


@pytest.fixture
def save(tmp_path):
    def save(text):
        (path := tmp_path / "log.txt").write_text(text)
        return path

    return save


@pytest.fixture
def told(capsys):
    def told(path, *flags):
        main(["learn", str(path), "--dry-run", *flags])
        return {x[:18].strip(): x[19:] for x in capsys.readouterr().out.splitlines()[1:]}

    return told


@pytest.mark.filterwarnings("ignore:.*are left out")
@pytest.mark.parametrize("kind", FILES)
def test_a_frame_the_data_module_and_the_shell_read_the_same(save, told, kind):
    path, names = save(FILES[kind][0]), FILES[kind][1].split()
    module = Columns(None, None, None, None, None, None).arrays([path])
    for states in (read_table(path), module["states"]):
        recording = read_recording(states, None, True, clean=False)
        (run,) = recording.runs
        assert recording.columns == names
        np.testing.assert_allclose(run.times, TIMES, atol=1e-6)
        np.testing.assert_array_equal(run.states, STATES)
    shell = told(path)
    assert [name.split(" [")[0] for name in shell["states"].split(", ")] == names
    assert shell["step"] in ("0.25", "0.25 s", "0.25, as the file states")


def test_units_and_the_stated_start_are_kept(save):
    def read(kind):
        return read_table(save(FILES[kind][0]))

    assert read("labview").attrs["units"] == {"X_Value": "s", "x": "Newtons", "y": "(m/s)^2"}
    assert read("arduino with labels").attrs["units"] == {"x": "m/s", "y": "V"}
    assert read("yokogawa").attrs["units"] == {"x": "V", "y": "V"}
    assert read("rigol")["X"].tolist() == list(TIMES - 1)
    assert len(read("hobo")) == 12
    frame = read_table(save("t,x,y\n[s],(m/s)^2,(kg/(m s))\n" + rows("{t}," + XY)))
    assert frame.attrs["units"] == {"t": "s", "x": "(m/s)^2", "y": "kg/(m s)"}


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{SETTINGS}t,x,y\n" + rows("{t}," + XY, x, STEP * x[0]) for x in (EARLY, LATE)),
        "".join("Interval: 0.25 s\nx,y\n" + rows(XY, part) for part in (EARLY, LATE)),
        LVM + segment() + rows(NO_X, EARLY) + segment() + rows(NO_X, LATE),
    ],
    ids=["the clock starts again", "no clock", "labview"],
)
def test_settings_part_runs_unless_the_clock_runs_on(save, told, text):
    runs = read_recording(read_table(save(text)), None, True).runs
    np.testing.assert_array_equal([run.states for run in runs], STATES.reshape(2, 6, 2))
    assert told(save(text))["runs"] == "2 by segment, of 6 rows"


def test_milliseconds_beside_distinct_dates_are_a_measurement(save, told):
    assert told(save("date,ms\n" + rows("2024-03-14 10:{k:02d}:00,{ms}")))["states"] == "ms"


def test_a_thinned_frame_keeps_the_stated_times(save):
    frame = read_table(save(FILES["stated rate"][0]))
    np.testing.assert_allclose(read_recording(frame[::2], None, True).runs[0].times, TIMES[::2])


def test_labview_channels_at_two_rates_keep_their_own_times(save):
    text = LVM + segment(steps=(STEP, 2 * STEP)) + rows(NO_X)
    frame = read_table(save(text)).set_index("X_Value")
    assert frame["x"].dropna().to_dict() == dict(zip(TIMES, STATES[:, 0], strict=True))
    assert frame["y"].dropna().to_dict() == dict(zip(2 * TIMES, STATES[:, 1], strict=True))


def test_lines_with_the_same_later_labels_stay_apart(save):
    frame = read_table(save(rows("Gyro X: {t}, Y: {x}\nAccel X: {k}, Y: {y}")))
    np.testing.assert_array_equal(frame[["Gyro X Y", "Accel X Y"]], STATES)


def test_a_comma_between_whole_numbers_is_no_decimal_mark(save):
    frame = read_table(save(rows(CLOCK + " -> {k},59")))
    assert frame.iloc[:, 1:].to_numpy().tolist() == [[k, 59] for k in ROWS]
    for form in (CLOCK + " {k},59", "at:{k},59"):
        with pytest.raises(ValueError, match="one number or two.*--decimal"):
            read_table(save(rows(form)))
        assert read_table(save(rows(form)), decimal=",").iloc[3, -1] == 3.59
        assert read_table(save(rows(form)), decimal=".").iloc[3, -2:].tolist() == [3, 59]


def test_a_missing_measurement_with_a_remark_keeps_its_row(save):
    text = "t,x,y,note\n" + rows("{t}," + XY) + "3,,,next\n3.01,,,late\n3.25,,,\n"
    assert read_table(save(text))["t"].tolist()[-3:] == [2.75, 3, 3.25]


def test_a_ramp_is_a_state_unless_it_is_the_time_again(save, told):
    frame = pd.DataFrame({"t": TIMES, "a": 0.3 * TIMES, "b": TIMES / 60, "x": STATES[:, 0]})
    assert told(save(frame.to_csv(index=False)))["states"] == "a, x"
    (warning,) = read_recording(frame, None, True).warnings
    assert "b (a counter or a clock)" in warning
    # With times given, every other column is a state, as the caller chose.
    chosen = read_recording(frame, "t", True)
    assert chosen.columns == ["a", "b", "x"]
    assert ["'b'" in warning for warning in chosen.warnings] == [True]


def test_an_empty_row_that_brings_a_new_input_stays():
    frame = pd.read_csv(io.StringIO(FILES["an event without a remark"][0]))
    for inputs, n_rows in ((np.ones(13), 12), (1.0 * (frame["t"] > 1.26), 13)):
        assert len(read_recording(frame, "t", True, inputs, clean=False).runs[0].times) == n_rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Sample rate: 4 Hz\nInterval: 1 s\nx,y\n" + rows(XY), "--step"),
        ("Sample rate: 1,000 Hz\nx\ty\n" + rows("{s}\t{part}"), "--step"),
        ("Interval: 5 cycles\nx,y\n" + rows(XY), "--step"),
        ("time,x,time,y\n" + rows("{t},{x},{k},{y}"), "disagree.*--time"),
        (LVM + segment() + rows(NO_X) + segment("X_Value\ty\tx") + rows(NO_X), "other channels"),
        ("t,x,y\n" + rows("{t}," + XY, EARLY) + "t,y,x\n" + rows("{t}," + XY, LATE), "line 8"),
    ],
    ids=["two steps", "a comma", "no unit of time", "two clocks", "new channels", "new names"],
)
def test_a_reading_in_doubt_is_refused(save, told, text, cause):
    with pytest.raises(SystemExit, match=cause):
        told(save(text))
