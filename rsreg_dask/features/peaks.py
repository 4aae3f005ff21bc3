"""The strongest local maxima of a corner response, to a fraction of a pixel."""

import cv2
import numpy as np


def local_maxima(response: np.ndarray, radius: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Positions and values of the maxima above `floor` within `radius` pixels, strongest first.

    Each position is the summit of a 2-D quadratic through the maximum's eight neighbours.
    """
    highest = cv2.dilate(response, np.ones((2 * radius + 1, 2 * radius + 1), np.uint8))
    rows, columns = np.nonzero(((response == highest) & (response > floor))[1:-1, 1:-1])
    order = np.argsort(-response[rows + 1, columns + 1], kind="stable")
    rows, columns = rows[order], columns[order]
    (nw, n, ne), (w, peak, e), (sw, s, se) = (
        [response[rows + i, columns + j].astype(float) for j in range(3)] for i in range(3)
    )
    gx, gy = (e - w) / 2, (s - n) / 2
    xx, yy, xy = e + w - 2 * peak, n + s - 2 * peak, (se + nw - ne - sw) / 4
    curvature = xx * yy - xy * xy
    offset = np.column_stack([xy * gy - yy * gx, xy * gx - xx * gy])
    offset /= np.where(curvature > 0, curvature, np.inf)[:, None]
    return np.column_stack([columns, rows]) + 1 + offset.clip(-0.75, 0.75), peak
