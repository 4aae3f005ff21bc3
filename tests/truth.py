"""Image pairs whose true mapping is known, made without the code under test."""

import numpy as np
from scipy import ndimage

from rsreg_dask.synthetic import landscape

PADDING = 96


def shifted(dx, dy):
    return lambda xy: xy + np.array([dx, dy])


def wavy(amplitude=2.0, wavelength=260.0, shift=(0.0, 0.0)):
    return lambda xy: xy + shift + amplitude * np.sin(2 * np.pi * xy[:, ::-1] / wavelength)


def make_pair(to_reference, shape=(384, 384), seed=0, noise=0.005):
    """A reference, and a sensed image whose pixel p shows the reference's `to_reference(p)`."""
    ground = landscape((shape[0] + 2 * PADDING, shape[1] + 2 * PADDING), seed)
    pixels = np.indices(shape, dtype=float)[::-1].reshape(2, -1).T
    x, y = (to_reference(pixels) + PADDING).T
    sensed = ndimage.map_coordinates(ground, [y, x], order=3, cval=np.nan).reshape(shape)
    sensed += np.random.default_rng(seed).normal(0, noise, shape)
    return ground[PADDING:-PADDING, PADDING:-PADDING].copy(), sensed


def error(transform, to_reference, shape=(384, 384), inset=24):
    """The RMSE, in sensed pixels, of a mapping from reference to sensed."""
    xs, ys = (np.linspace(inset, side - 1 - inset, 20) for side in shape[::-1])
    sensed = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    reference = to_reference(sensed)
    inside = ((reference >= inset) & (reference <= np.array(shape[::-1]) - 1 - inset)).all(axis=1)
    return np.sqrt(np.mean(np.sum((transform(reference[inside]) - sensed[inside]) ** 2, axis=1)))
