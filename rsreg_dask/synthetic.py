"""Generated scenes with a known distortion, for the demo, the examples and the tests."""

import cv2
import numpy as np


def landscape(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """A float32 image from about 0 to 1 of fields, hills and roads; no part of it repeats."""
    rng = np.random.default_rng(seed)
    rows, columns = shape

    def noise(size: int) -> np.ndarray:
        small = rng.standard_normal((rows // size + 3, columns // size + 3), dtype=np.float32)
        large = cv2.resize(small, None, fx=size, fy=size, interpolation=cv2.INTER_CUBIC)
        return large[:rows, :columns]

    farms = (rng.random(shape) > 1 / 600).astype(np.uint8)
    _, parcel = cv2.distanceTransformWithLabels(
        farms, cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    image = 0.25 + 0.5 * rng.random(parcel.max() + 1, dtype=np.float32)[parcel]
    for size in (2, 5, 13, 47, 160):
        image += 0.022 * size**0.2 * noise(size)
    image += 0.25 * np.exp(-((noise(140) / 0.012) ** 2))
    return cv2.GaussianBlur(image, (0, 0), 0.8)
