import numpy as np
import pytest

from rsreg_dask.base.stretch import Stretch, fill_value

RNG = np.random.default_rng(0)


def stretched(values, logarithmic=True):
    values = values.astype(np.float32)
    return Stretch.from_sample(values, logarithmic)(values.copy())


def test_amplitude_power_and_decibels_stretch_alike():
    amplitude = RNG.lognormal(-2, 0.5, 5000)
    np.testing.assert_allclose(stretched(amplitude**2), stretched(amplitude), atol=1e-4)
    np.testing.assert_allclose(stretched(20 * np.log10(amplitude)), stretched(amplitude), atol=1e-4)


def test_the_logarithm_can_be_undone():
    values = RNG.lognormal(7, 0.4, 5000).astype(np.float32)
    stretch = Stretch.from_sample(values, logarithmic=True)
    undone = stretch.linear(stretch(values.copy()))
    np.testing.assert_allclose(undone, stretched(values, logarithmic=False), atol=1e-4)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.r_[np.zeros(300), RNG.integers(900, 4000, 9000)], 0),
        (np.r_[np.zeros(300), RNG.normal(-8, 5, 9000)], 0),
        (np.r_[np.full(300, -9999), RNG.integers(-50, 4000, 9000)], -9999),
        (np.r_[np.full(300, 65535), RNG.integers(900, 4000, 9000)], 65535),
        (RNG.integers(900, 4000, 9000), None),
        (RNG.normal(5, 30, 9000).clip(0).round(), None),
        (RNG.normal(2000, 900, 9000).clip(1, 4095).round(), None),
        (RNG.integers(0, 6, 9000) * 40, None),
        (RNG.normal(20, 150, 90000).clip(0, 255).round(), None),
        (np.r_[np.zeros(300), RNG.normal(400, 300, 9000).clip(1).round()], 0),
    ],
    ids=[
        "collar",
        "decibels",
        "-9999",
        "65535",
        "none",
        "dark",
        "saturated",
        "classes",
        "clipped",
        "collar and dark water",
    ],
)
def test_an_undeclared_fill_is_told_from_data(values, expected):
    assert fill_value(values.astype(np.float32)) == expected
