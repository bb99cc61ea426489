"""Records that were summed, exposed differently or processed, as the counts of one plain frame."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thzinv_cli.config.sources import Spectra


@dataclass(frozen=True)
class Conversion:
    """`dark` and `probe` give the channel's typical dark and reference (P,), as plain counts."""

    source: Spectra
    dark: Callable[[], np.ndarray]
    probe: Callable[[], np.ndarray]

    def __call__(self, records: np.ndarray) -> np.ndarray:
        source = self.source
        with np.errstate(invalid="ignore", over="ignore"):
            records = records / np.float32(source.summed)
            if source.relative:
                light = (1 + records) * (self.probe() - self.dark())
            elif source.dark_subtracted or source.exposure != 1:
                light = (records if source.dark_subtracted else records - self.dark()) / source.exposure
            else:
                return records
            return (light + self.dark()).astype(np.float32)
