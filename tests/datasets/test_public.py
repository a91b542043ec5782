import hashlib
import math
import sys

import pooch
import pytest
import torch
from scipy.signal import welch

from torchsec import datasets, metrics
from torchsec.datasets import public

from helpers import needs_data


@needs_data
def test_wind_is_tangent_and_drawn_by_area():
    wind = datasets.load_wind()
    assert len(wind.points) == 179 * 360 + 2
    assert float(wind.areas.sum()) == pytest.approx(4 * math.pi)
    assert metrics.normal_energy(wind.velocities, wind.points) < 1e-25
    train, test = wind.split()
    assert len(torch.cat([train.points, test.points]).unique(dim=0)) == 7000
    assert float(train.points[:, 2].abs().mean()) == pytest.approx(0.5, abs=0.02)
    # The Southern Ocean's wind blows east, the way that the Earth turns.
    band = (wind.points[:, 2] + 0.77).abs() < 0.05
    assert torch.cross(wind.points, wind.velocities, dim=1)[band, 2].mean() > 2


@needs_data
def test_pendulum_s_second_column_is_the_rate_of_its_first():
    pendulum = datasets.load_pendulum()
    assert len(pendulum.runs) == 6
    for run in pendulum.runs:
        assert metrics.nmse(torch.gradient(run[:, 0], spacing=pendulum.step)[0], run[:, 1]) < 0.01


@needs_data
def test_walking_shapes():
    walking = datasets.load_walking()
    parts = (walking.train, walking.validation, walking.test)
    assert [part.shape for part in parts] == [(n, 300, 50) for n in (16, 3, 4)]


@needs_data
def test_the_laser_turns_every_seven_or_eight_rows():
    intensity = datasets.load_laser().intensity
    assert intensity.shape == (10093, 1)
    power = torch.fft.rfft(intensity[:, 0] - intensity.mean()).abs()
    assert 7 < len(intensity) / power.argmax() < 8


@needs_data
def test_silverbox_resonates_and_its_arrow_swings_widest():
    box = datasets.load_silverbox()
    runs = box.train, box.multisine, box.arrow
    assert [run.outputs.shape for run in runs] == [(n, 1) for n in (65062, 21688, 40475)]
    assert box.arrow.outputs.abs().max() > box.train.outputs.abs().max()
    hertz, gain = welch(box.train.outputs[:, 0].numpy(), 1 / box.step)
    gain /= welch(box.train.inputs[:, 0].numpy(), 1 / box.step)[1]
    assert 60 < hertz[gain[hertz < 200].argmax()] < 80


@needs_data
def test_the_tanks_level_follows_the_pump_and_overflows():
    tanks = datasets.load_tanks()
    assert (tanks.train.inputs[0], tanks.train.outputs[0]) == (3.2567, 5.205)
    assert (tanks.test.inputs[0], tanks.test.outputs[0]) == (0.97619, 4.9728)
    for run in (tanks.train, tanks.test):
        assert run.inputs.shape == run.outputs.shape == (1024, 1)
        assert run.outputs.max() == 10


@needs_data
def test_wiener_hammerstein_passes_only_low_frequencies():
    circuit = datasets.load_wiener_hammerstein()
    for run, rows in ((circuit.train, 10_000), (circuit.test, 78_800)):
        assert run.inputs.shape == run.outputs.shape == (rows, 1)
    hertz, gain = welch(circuit.test.outputs[:, 0].numpy(), 1 / circuit.step)
    gain /= welch(circuit.test.inputs[:, 0].numpy(), 1 / circuit.step)[1]
    assert gain[hertz.searchsorted(7000)] < 0.01 * gain[hertz.searchsorted(1000)]


@needs_data
def test_the_actuator_is_cut_in_half():
    actuator = datasets.load_actuator()
    assert float(actuator.train.inputs[0]) == pytest.approx(-0.0068164)
    assert float(actuator.train.outputs[0]) == pytest.approx(-0.000262404)
    for run in (actuator.train, actuator.test):
        assert run.inputs.shape == run.outputs.shape == (512, 1)


def test_sunspots_return_every_eleven_years():
    pytest.importorskip("statsmodels")
    sunspots = datasets.load_sunspots()
    assert sunspots.years.tolist() == list(range(1700, 2009))
    power = torch.fft.rfft(sunspots.numbers[:, 0] - sunspots.numbers.mean()).abs()
    assert 10.5 < len(sunspots.numbers) / power.argmax() < 11.5


def test_changed_sunspots_are_refused(monkeypatch):
    source = pytest.importorskip("statsmodels.datasets.sunspots")
    revised = source.load_pandas()
    revised.data.loc[100, "SUNACTIVITY"] += 1
    monkeypatch.setattr(source, "load_pandas", lambda: revised)
    with pytest.raises(ValueError, match="checksum"):
        datasets.load_sunspots()


def test_sunspots_name_the_package_that_they_need(monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.datasets.sunspots", None)
    with pytest.raises(ImportError, match="pip install statsmodels"):
        datasets.load_sunspots()


def test_a_missing_or_changed_file_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSEC_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="has no mocap35.npz"):
        datasets.load_walking()
    (tmp_path / "mocap35.npz").write_text("something else")
    with pytest.raises(ValueError, match="checksum"):
        datasets.load_walking()


def test_downloads_are_checked_and_cached(tmp_path, monkeypatch):
    requests = []

    def download(url, path, _):
        requests.append(url)
        with open(path, "wb") as file:
            file.write(b"content")

    monkeypatch.delenv("TORCHSEC_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path)
    monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)
    source = public._Source(
        "owner/name", "commit", "a/b.txt", hashlib.sha256(b"content").hexdigest()
    )
    assert source.fetch().read_bytes() == source.fetch().read_bytes() == b"content"
    assert len(requests) == 1
    with pytest.raises(ValueError, match="SHA256"):
        datasets.load_wind()
