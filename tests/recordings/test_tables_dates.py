import numpy as np
import pandas as pd
import pytest

from torchsec import read_table

STAMPS = pd.Series(pd.date_range("2024-01-10 00:30", periods=12, freq="12h"), name="date")


@pytest.fixture
def read(tmp_path):
    def read(stamps, name="date", separator=";", **options):
        lines = [f"{name}{separator}x", *(f"{x}{separator}{k}.5" for k, x in enumerate(stamps))]
        (path := tmp_path / "log.csv").write_text("\n".join(lines), "utf-8")
        frame = read_table(path, **options)
        assert frame["x"].tolist() == [k + 0.5 for k in range(len(stamps))]
        return frame.iloc[:, -2]

    return read


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%d.%m.%y %H:%M",
        "%m/%d/%y %H:%M",
        "%y-%m-%d %H:%M",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M:%S",
        "%A, %B %d, %Y %I:%M %p",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%d%H%M%S",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
    ],
)
def test_every_spelling_gives_the_same_dates(read, form):
    assert read(STAMPS.dt.strftime(form)).tolist() == STAMPS.tolist()


def test_a_spreadsheet_s_days_are_dates_only_under_that_name(read):
    days = 45301 + 1 / 48 + np.arange(12) / 2  # 45292 is the first of January 2024
    assert read(days).tolist() == STAMPS.tolist()
    assert read(days, "time").tolist() == days.tolist()


def test_dates_that_are_not_understood_stay_whole(read):
    cells = ["2024-01-15 10:00 CET", "2024-01-15 10:01 CET"]
    assert read(cells, separator=",").tolist() == cells


def test_a_date_and_a_time_apart_are_joined(read):
    assert read(STAMPS.dt.strftime("%d/%m/%Y;%H:%M"), "day;time").tolist() == STAMPS.tolist()
    assert read(STAMPS, "time", " ").tolist() == STAMPS.tolist()


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["23:59:59.5", "00:00:00", "00:00:00.5"], [86399.5, 86400, 86400.5]),
        (["11:30 AM", "12:00 PM", "1:00 PM"], [41400, 43200, 46800]),
        (["59:59.5", "00:00.0", "00:00.5"], [3599.5, 3600, 3600.5]),
        (["23:00:00", "25:00:00", "1 days 02:00:00"], [82800, 90000, 93600]),
    ],
)
def test_clock_times_go_on_counting(read, cells, seconds):
    assert read(cells).dt.total_seconds().tolist() == seconds


def test_day_or_month_is_asked_about(read):
    cells = ["01/02/2024", "01/03/2024", "01/04/2024"]
    with pytest.raises(ValueError, match="'01/02/2024' may have the day or the month.*--dayfirst"):
        read(cells)
    assert read(cells, dayfirst=True).dt.month.tolist() == [2, 3, 4]
    assert read(cells, dayfirst=False).dt.day.tolist() == [2, 3, 4]


def test_a_date_that_does_not_exist_keeps_the_column_as_text(read):
    cells = ["2023-02-27", "2023-02-28", "2023-02-29"]
    assert read(cells).tolist() == cells


@pytest.mark.parametrize("step", ["10min", "1h"])
def test_a_repeated_hour_is_asked_about_and_settled_by_the_zone(read, step):
    true = pd.date_range("2023-10-28 20:00", "2023-10-29 08:00", freq=step, tz="Europe/Paris")
    local = true.tz_localize(None)
    with pytest.raises(
        ValueError, match=r"an hour repeats.*line \d+ has '2023-10-29 02.*--timezone"
    ):
        read(local)
    assert read(local, timezone="Europe/Paris").tolist() == true.tolist()
    with_offsets = read(true)
    assert with_offsets.tolist() == true.tolist()
    assert str(with_offsets.iloc[-1]) == "2023-10-29 08:00:00+01:00"


def test_a_skipped_hour_is_closed_by_the_zone(read):
    true = pd.date_range("2024-03-30 22:00", periods=9, freq="1h", tz="Europe/Paris")
    assert read(true.tz_localize(None), timezone="Europe/Paris").tolist() == true.tolist()
    with pytest.raises(ValueError, match="line 6.*skipped.*UTC"):
        read(pd.date_range("2024-03-30 22:00", periods=9, freq="1h"), timezone="Europe/Paris")
