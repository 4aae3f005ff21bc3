"""The doubled-angle orientation field, which sensors share when they share little else."""

import cv2
import numpy as np

_FLAT = 1e-7  # squared gradients below this are rounding error; the stretch spans 0 to 1
_CONTRAST_WINDOW = 15
_TREND_WINDOW = 21


def orientation_field(image: np.ndarray, blur: float = 0.7) -> np.ndarray:
    """The complex64 field `(gx + i gy)^2`, normalised for contrast; zero where invalid or flat.

    Doubling the angle makes an edge the same whichever side is brighter. The local mean is taken
    out, so that two unrelated images with a like grain do not correlate. `blur` is in pixels.
    """
    invalid = np.isnan(image)
    holes = bool(invalid.any())
    if holes:
        weight = cv2.GaussianBlur((~invalid).astype(np.float32), (0, 0), blur)
        smooth = cv2.GaussianBlur(np.where(invalid, np.float32(0), image), (0, 0), blur)
        smooth /= np.maximum(weight, np.float32(1e-6))
    else:
        smooth = cv2.GaussianBlur(image, (0, 0), blur)
    gx, gy = (cv2.Scharr(smooth, cv2.CV_32F, *axis, scale=1 / 32) for axis in ((1, 0), (0, 1)))
    usable = cv2.erode((~invalid).astype(np.uint8), None, borderValue=0).astype(np.float32)
    gx *= usable
    gy *= usable
    across, down = gx * gx, gy * gy
    energy = across + down
    energy += cv2.blur(energy, (_CONTRAST_WINDOW, _CONTRAST_WINDOW))
    energy += _FLAT
    parts = [(across - down) / energy, 2 * gx * gy / energy]
    for part in parts:
        part -= usable * cv2.blur(part, (_TREND_WINDOW, _TREND_WINDOW))
    return cv2.merge(parts).view(np.complex64)[..., 0]


def power(field: np.ndarray) -> np.ndarray:
    """The squared magnitude of a complex field."""
    return np.square(field.real) + np.square(field.imag)


def shrink(image: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The image averaged down by about `factor`, and the matrix from its pixels to the original's.

    A pixel is NaN where over half of what it covers is invalid.
    """
    rows, columns = image.shape
    size = max(round(columns / factor), 1), max(round(rows / factor), 1)
    if factor <= 1 or size == (columns, rows):
        return image, np.eye(3)
    if factor == int(factor) and min(rows, columns) >= factor:
        # Whole blocks are several times faster.
        size = columns // int(factor), rows // int(factor)
        columns, rows = size[0] * int(factor), size[1] * int(factor)
        image = image[:rows, :columns]
    invalid = np.isnan(image)
    if invalid.any():
        share, small = (
            cv2.resize(layer, size, interpolation=cv2.INTER_AREA)
            for layer in ((~invalid).astype(np.float32), np.where(invalid, np.float32(0), image))
        )
        small /= np.where(share >= 0.5, share, np.float32(np.nan))
    else:
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    x, y = columns / size[0], rows / size[1]
    return small, np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])
