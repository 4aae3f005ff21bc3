"""What detectors share: handling of invalid pixels, and the budget of points."""

import cv2
import numpy as np

_SCENE_POINTS = 400_000


def clearance(image: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Each point's distance, in pixels, from the nearest invalid pixel; infinite if none."""
    valid = np.isfinite(image)
    if valid.all():
        return np.full(len(xy), np.inf)
    distance = cv2.distanceTransform(valid.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    columns, rows = np.rint(xy).astype(int).clip(0, np.array(image.shape[::-1]) - 1).T
    return distance[rows, columns]


def filled(image: np.ndarray) -> np.ndarray:
    """The image with each invalid pixel set to the nearest valid one, so no false edge shows."""
    invalid = ~np.isfinite(image)
    if not invalid.any():
        return image
    if invalid.all():
        return np.zeros_like(image)
    _, nearest = cv2.distanceTransformWithLabels(
        invalid.astype(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return image[~invalid][nearest - 1]


def point_budget(most: int, image: np.ndarray, scene_pixels: int) -> int:
    """`most`, or this image's share of what a whole scene may yield if that is less."""
    return min(most, max(int(_SCENE_POINTS * image.size / max(scene_pixels, 1)), 200))
