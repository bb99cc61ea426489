"""One channel's delay scan: read, fitted, and refused with its likeliest cause where it cannot calibrate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from thzinv_cli.checks.chirp import is_flat, unchirped
from thzinv_cli.config.settings import Config
from thzinv_cli.errors import ContradictionError, InputError
from thzinv_cli.inference.calibration.scan_fit import ScanFit, ScanFitter, ScanOptions, UnusableScan
from thzinv_cli.inference.instrument import Readout, lit_window
from thzinv_cli.inference.probe.modes import spectral_modes
from thzinv_cli.optics.bench import table_grid
from thzinv_cli.optics.dispersion import GroupDelay
from thzinv_cli.optics.references import References
from thzinv_cli.optics.tracks import Fluctuations, Track
from thzinv_cli.sources.experiment import Experiment, Scan
from thzinv_cli.sources.given_chirp import check_window
from thzinv_cli.sources.scan_records import ScanRecords, read_scan

# A scan is searched on the first number of bins, and fitted on the second if its bins would be longer than this.
SCAN_BINS, LONGEST_BIN_PS = (256, 640), 0.09


@dataclass(frozen=True)
class Scanner:
    """`alone` is the probe of this `channel` by itself."""

    config: Config
    channel: int
    source: Scan
    blocked: Scan | None
    alone: Fluctuations
    options: ScanOptions

    @classmethod
    def of(
        cls,
        config: Config,
        experiment: Experiment,
        references: Sequence[References],
        tracks: Sequence[Track],
        channel: int,
    ) -> "Scanner":
        options = ScanOptions(
            carrier=tracks[0].probe.centroid,
            omega=table_grid([track.probe for track in tracks]),
            order=config.calibration.order,
            resolution_nm=config.spectrometer.resolution_nm,
            whole_bench=config.fits_bench,
            phase_std_deg=config.data[channel].phase_std_deg,
        )
        alone = spectral_modes([references[channel]], [tracks[channel].coupling], cut=1)
        return cls(config, channel, experiment.scan(channel), experiment.scan_reference(channel), alone, options)

    def reversed(self) -> "Scanner":
        return replace(self, source=replace(self.source, delays_ps=-self.source.delays_ps))

    def fit(self) -> tuple[ScanFit, ScanRecords]:
        probe = self.alone.tracks[0].probe
        with self._explaining():
            fitter, records = self._on_bins(SCAN_BINS[0])
            if rough := fitter.search():
                dispersion = rough.prediction.bench.dispersion
                check_window(self.config, dispersion, probe)
                if np.ptp(lit_window([probe], dispersion)) > LONGEST_BIN_PS * len(fitter.centres):
                    fitter, records = self._on_bins(SCAN_BINS[1])
                    rough = fitter.rough(dispersion)
            fit = fitter.finish(rough)
            check_window(self.config, fit.bench.dispersion, probe)
        return fit, records

    def first_guess(self) -> GroupDelay:
        """The likeliest chirp, without a fit."""
        with self._explaining():
            return self._on_bins(SCAN_BINS[0])[0].first_guess()

    def looks_flat(self) -> bool:
        readout = Readout.without_chirp(self.alone, SCAN_BINS[0])
        return is_flat(read_scan(self.source, self.blocked, readout).scan, readout)

    def contradictions(self, fit: ScanFit) -> list[str]:
        """A drifting probe makes a scan look flat too, but then the fit still finds the pulse."""
        return [unchirped(self.source.label)] if not fit.convincing and self.looks_flat() else []

    def _on_bins(self, count: int) -> tuple[ScanFitter, ScanRecords]:
        readout = Readout.without_chirp(self.alone, count)
        records = read_scan(self.source, self.blocked, readout)
        return ScanFitter(readout, records.scan, self.options), records

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (UnusableScan, InputError) as error:
            if self.looks_flat():
                raise ContradictionError(unchirped(self.source.label)) from error
            if isinstance(error, InputError):
                raise
            keys = (
                f"data.{self.channel}.scan and its delays"
                if self.channel
                else "calibration.scan and calibration.delays"
            )
            instead = "or leave it out" if self.channel else "or give calibration.table or calibration.alpha instead"
            raise InputError(
                f"{self.source.label} cannot calibrate the probe: {error}. Check {keys}, {instead}."
            ) from error
