"""The smooth mesh that best explains the cells' evidence, and how smooth it should be."""

from dataclasses import dataclass, replace

import numpy as np

from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.window import Window
from rsreg_dask.refine.mesh_evidence import CELL, Evidence
from rsreg_dask.refine.mesh_system import MeshSystem

SPACINGS = (64, 32, 16)

_CUTOFFS = 30 * 1.35 ** np.arange(17)  # px: the wavelengths from which the mesh follows the cells
_NODES_PER_WAVE = 2.5
_MOST_PATTERN = 3.0  # noise alone gives 1 to 2
_LOWEST_ORDER = 2
# In -2 log likelihood per cell. Errors that neighbouring cells share look like rough relief.
_GAIN_FOR_FINER, _GAIN_FOR_ROUGHER = 0.003, 0.015


@dataclass(frozen=True)
class Smoothness:
    """Node spacing; the order of the differences that are penalised; an index into the cutoffs."""

    spacing: int = SPACINGS[0]
    order: int = 4
    cutoff: int = 8


class MeshFit:
    """Fits meshes over `window`. Where there is no evidence, they drift back to `anchor`."""

    def __init__(self, evidence: Evidence, window: Window, anchor: Mesh) -> None:
        self._evidence, self._window, self._anchor = evidence, window, anchor
        cell_area = window.area / evidence.precision[0].size
        self.density = float(evidence.precision[::2].mean()) / cell_area
        self._systems: dict[int, MeshSystem] = {}
        self._solved: dict[Smoothness, tuple[Mesh, float]] = {}

    def mesh(self, smoothness: Smoothness) -> Mesh:
        return self._solve(smoothness)[0]

    def likeliest(self, start: Smoothness) -> Smoothness:
        """The smoothness of the greatest marginal likelihood, by descent from `start`."""
        best = self._best_cutoff(start)
        while better := self._finer(best) or self._rougher(best):
            best = better
        return best

    def _finer(self, best: Smoothness) -> Smoothness | None:
        if best.spacing == SPACINGS[-1]:
            return None
        # Detail that this mesh cannot hold leaves no trace in its best cutoff, only in its misses.
        shortest = _shortest_cutoff(best.spacing)
        if best.cutoff >= shortest and self._pattern_in_misses(best) < _MOST_PATTERN:
            return None
        finer = replace(best, spacing=best.spacing // 2, cutoff=min(best.cutoff, shortest))
        finer = self._best_cutoff(finer)
        outgrown = best.cutoff < shortest - 1
        return finer if outgrown or self._gains(finer, best, _GAIN_FOR_FINER) else None

    def _pattern_in_misses(self, smoothness: Smoothness) -> float:
        """The misfit of blocks of half a mesh cell, relative to that of single cells."""
        left = self._evidence.plus(self.mesh(smoothness), -1)
        blocks, cells = (
            np.sum(each.pull * each.solved(ridge=1e-3)) / max(np.count_nonzero(each.weakest), 1)
            for each in (left.pooled(smoothness.spacing // CELL // 2), left)
        )
        return float(blocks / max(cells, 1e-12))

    def _rougher(self, best: Smoothness) -> Smoothness | None:
        if best.order == _LOWEST_ORDER or best.spacing == SPACINGS[0]:
            return None
        rougher = self._best_cutoff(replace(best, order=best.order - 1))
        return rougher if self._gains(rougher, best, _GAIN_FOR_ROUGHER) else None

    def _gains(self, new: Smoothness, old: Smoothness, per_cell: float) -> bool:
        margin = 10 + per_cell * int(np.count_nonzero(self._evidence.precision[0]))
        return self._solve(new)[1] < self._solve(old)[1] - margin

    def _best_cutoff(self, best: Smoothness) -> Smoothness:
        first = best
        for direction in (-1, 1):
            while 0 <= best.cutoff + direction < len(_CUTOFFS):
                trial = replace(best, cutoff=best.cutoff + direction)
                if self._solve(trial)[1] >= self._solve(best)[1]:
                    break
                best = trial
            if best != first:
                break
        return best

    def _solve(self, smoothness: Smoothness) -> tuple[Mesh, float]:
        if smoothness not in self._solved:
            spacing, order = smoothness.spacing, smoothness.order
            if spacing not in self._systems:
                self._systems[spacing] = MeshSystem(
                    self._evidence, self._window, spacing, self._anchor
                )
            stiffness = self.density * (_CUTOFFS[smoothness.cutoff] / (2 * np.pi)) ** (2 * order)
            self._solved[smoothness] = self._systems[spacing].solve(stiffness, order)
        return self._solved[smoothness]


def _shortest_cutoff(spacing: int) -> int:
    return int(np.searchsorted(_CUTOFFS, _NODES_PER_WAVE * spacing))
