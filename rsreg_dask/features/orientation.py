"""The doubled-angle orientation field, which sensors share when they share little else."""

import math

import cv2
import numpy as np

_BLUR = 0.5  # px
_FLAT = 1e-7  # squared gradients below this are rounding error; the stretch spans 0 to 1
_CONTRAST_WINDOW = 15
_TREND_WINDOW = 21
_HALO = 4 + _CONTRAST_WINDOW // 2
_STRIP_PIXELS = 2**18
_COARSER_EDGES = 0.7  # the weight of each octave's own edges, relative to the octave before


class OrientationPyramid:
    """The field `(gx + i gy)^2` of an image, normalised for contrast, at any resolution.

    Doubling the angle makes an edge the same whichever side is brighter. A coarse level averages
    the finer fields, not the image: the grain of fine texture outlasts cloud, season and sensor
    far better than broad brightness does.
    """

    def __init__(self, image: np.ndarray) -> None:
        self.image = image
        self._octaves = [_edges(image)]
        self._levels: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def level(self, factor: float) -> tuple[np.ndarray, np.ndarray]:
        """The field reduced by about `factor`, and the matrix from its pixels to the image's.

        It is complex64, of about unit power, and zero where the image is invalid or flat.
        """
        factor = max(factor, 1)
        if factor not in self._levels:
            octave = int(math.log2(min(factor * 1.001, *self.image.shape)))
            while len(self._octaves) <= octave:
                self._add_octave()
            layers, to_octave = self._octaves[octave], np.eye(3)
            if factor > 1.001 * 2**octave:
                size, to_octave = _reduced_grid(layers[0].shape, factor / 2**octave)
                layers = [_area_means(layer, size, to_octave) for layer in layers]
            to_image = _enlargement(2**octave, 2**octave) @ to_octave
            self._levels[factor] = _standardised(*layers), to_image
        return self._levels[factor]

    def _add_octave(self) -> None:
        real, imaginary, usable = self._octaves[-1]
        if len(self._octaves) > 1:
            # Where speckle swamps the finest edges, those of the reduced image still show.
            own = _edges(shrink(self.image, 2 ** (len(self._octaves) - 1))[0])
            weight = _COARSER_EDGES ** (len(self._octaves) - 1)
            real, imaginary = real + weight * own[0], imaginary + weight * own[1]
        size, to_finer = _reduced_grid(real.shape, 2)
        self._octaves.append([_area_means(a, size, to_finer) for a in (real, imaginary, usable)])


def orientation_field(image: np.ndarray) -> np.ndarray:
    """The finest level of `OrientationPyramid`."""
    return _standardised(*_edges(image))


def power(field: np.ndarray) -> np.ndarray:
    """The squared magnitude of a complex field."""
    return np.square(field.real) + np.square(field.imag)


def as_channels(field: np.ndarray) -> np.ndarray:
    """A complex field as the two-channel image that OpenCV takes."""
    return field[..., None].view(np.float32)


def as_field(channels: np.ndarray) -> np.ndarray:
    return channels.view(np.complex64)[..., 0]


def shrink(image: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The image averaged down by about `factor`, and the matrix from its pixels to the original's.

    A pixel is NaN where over half of what it covers is invalid.
    """
    if factor <= 1:
        return image, np.eye(3)
    size, to_full = _reduced_grid(image.shape, factor)
    small = _area_means(image, size, to_full)
    if np.isnan(small).any():
        invalid = np.isnan(image)
        share = _area_means((~invalid).astype(np.float32), size, to_full)
        small = _area_means(np.where(invalid, np.float32(0), image), size, to_full)
        small /= np.where(share >= 0.5, share, np.float32(np.nan))
    return small, to_full


def _reduced_grid(shape: tuple[int, ...], factor: float) -> tuple[tuple[int, int], np.ndarray]:
    rows, columns = shape
    if factor == int(factor) and min(shape) >= factor:
        return (columns // int(factor), rows // int(factor)), _enlargement(factor, factor)
    size = max(round(columns / factor), 1), max(round(rows / factor), 1)
    return size, _enlargement(columns / size[0], rows / size[1])


def _enlargement(x: float, y: float) -> np.ndarray:
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]], float)


def _area_means(image: np.ndarray, size: tuple[int, int], to_full: np.ndarray) -> np.ndarray:
    covered = image[: round(size[1] * to_full[1, 1]), : round(size[0] * to_full[0, 0])]
    return cv2.resize(covered, size, interpolation=cv2.INTER_AREA)


def _edges(image: np.ndarray) -> list[np.ndarray]:
    """The field's two parts, and 1 where it is known. Strips bound the memory that it takes."""
    layers = [np.empty(image.shape, np.float32) for _ in range(3)]
    rows = max(_STRIP_PIXELS // image.shape[1], 8 * _HALO)
    for top in range(0, len(image), rows):
        first = max(top - _HALO, 0)
        parts = _strip_edges(image[first : top + rows + _HALO])
        for layer, part in zip(layers, parts, strict=True):
            layer[top : top + rows] = part[top - first : top - first + rows]
    return layers


def _strip_edges(image: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    valid = np.isfinite(image)
    smooth = cv2.GaussianBlur(image, (3, 3), _BLUR)
    usable = cv2.erode(valid.view(np.uint8), None, borderValue=0).astype(np.float32)
    gx, gy = _gradients(smooth)
    if not valid.all():
        # A blur that stops at a hole would trace its outline, which unrelated scenes may share.
        beside = ~np.isfinite(gx + gy)
        for blurred, sharp in zip((gx, gy), _gradients(np.where(valid, image, 0)), strict=True):
            np.copyto(blurred, sharp, where=beside)
    gx *= usable
    gy *= usable
    mixed = 2 * gx
    mixed *= gy
    gx *= gx
    gy *= gy
    energy = gx + gy
    energy += cv2.blur(energy, (_CONTRAST_WINDOW, _CONTRAST_WINDOW))
    energy += _FLAT
    gx -= gy
    gx /= energy
    mixed /= energy
    return gx, mixed, usable


def _gradients(image: np.ndarray) -> list[np.ndarray]:
    return [cv2.Scharr(image, cv2.CV_32F, *axis, scale=1 / 32) for axis in ((1, 0), (0, 1))]


def _standardised(real: np.ndarray, imaginary: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Without its local mean, or else unrelated images with a like grain would correlate."""
    window = _TREND_WINDOW, _TREND_WINDOW
    share = usable / (cv2.blur(usable, window) + np.float32(1e-3))
    channels = cv2.merge([part - share * cv2.blur(part, window) for part in (real, imaginary)])
    strength = cv2.norm(channels) / math.sqrt(float(usable.sum()) + 1)
    channels *= np.float32(1 / max(strength, 0.01))
    return as_field(channels)
