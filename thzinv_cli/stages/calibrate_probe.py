"""`thzinv calibrate-probe`: the map from wavelength to time, and the probe field."""

from dataclasses import dataclass, field

import numpy as np

from thzinv_cli.config.settings import Config
from thzinv_cli.errors import InputError
from thzinv_cli.inference.calibration.scan_fit import Scan, UnusableScan, fit_scan
from thzinv_cli.inference.instrument import Readout, lit_window, time_grid
from thzinv_cli.inference.probe.modes import spectral_modes
from thzinv_cli.optics.binning import Bins
from thzinv_cli.optics.dispersion import GroupDelay, from_chirp_rate, from_table
from thzinv_cli.optics.fourier import angular_frequency
from thzinv_cli.optics.probe import Probe
from thzinv_cli.optics.references import References
from thzinv_cli.results import output_file
from thzinv_cli.results.output_file import Summary, plain, put
from thzinv_cli.results.stage_files import put_dispersion
from thzinv_cli.results.workspace import Workspace
from thzinv_cli.sources.experiment import Experiment, open_experiment
from thzinv_cli.sources.sampled_records import (
    count_faults,
    coupling,
    list_faults,
    mean_probe,
    read_references,
    spread_rows,
)

FEWEST_DELAYS, MOST_DELAYS, MOST_SHOTS_PER_DELAY = 5, 100, 64
WINDOW_LIMITS_PS = (0.2, 100.0)
ENOUGH_COVERAGE = 0.7


@dataclass(frozen=True)
class Calibrated:
    """The group delay, and the points (N,) that it was fitted to: their probe time and residual, NaN where unseen."""

    dispersion: GroupDelay
    time_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    residual_ps: np.ndarray = field(default_factory=lambda: np.empty(0))
    summary: Summary = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def run(workspace: Workspace) -> Summary:
    config = workspace.config
    with open_experiment(config) as experiment:
        references = read_references(experiment.channels[0], config.probe.max_references)
        probe = mean_probe(references)
        if config.calibration.scan is None:
            result = without_scan(config, experiment, probe)
        else:
            result = _from_scan(config, experiment, references)
            check_window(config, result.dispersion, probe)
        warnings = experiment.notes + result.warnings

    dispersion, seen = result.dispersion, np.isfinite(result.residual_ps)
    window = np.sort(dispersion.delay(probe.omega[probe.bright])[[0, -1]])
    summary = {
        "source": next(name for name in ("scan", "table", "alpha") if getattr(config.calibration, name) is not None),
        "alpha": plain(dispersion.alpha),
        "alpha_std": plain(dispersion.alpha_std),
        "carrier_nm": plain(angular_frequency(dispersion.carrier)),
        "window_ps": plain(window),
    } | result.summary
    if len(result.time_ps):
        covered = np.ptp(np.clip(result.time_ps, *window)) / np.ptp(window)
        summary["coverage"] = plain(covered)
        summary["residual_rms_fs"] = plain(
            1e3 * np.sqrt(np.mean(result.residual_ps[seen] ** 2)) if seen.any() else np.nan
        )
        if covered < ENOUGH_COVERAGE:
            warnings.append(
                f"The calibration {summary['source']} covers only {covered:.0%} of the probe's window, so the rest of "
                "the time axis is extrapolated. Scan the pulse across the whole lit spectrum."
            )
    if (doubt := 1e3 * dispersion.delay_std(probe.omega[probe.bright]).max()) > 40:
        warnings.append(f"The time axis is uncertain by up to {doubt:.0f} fs. Calibrate with more delays and shots.")
    if not config.spectrometer.resolution_nm and np.ptp(window) / np.ptp(probe.wavelength_nm[probe.bright]) > 0.25:
        warnings.append(
            "With a window this long, the spectrometer's resolution blurs the waveform, and the bands do not cover "
            "that. Set spectrometer.resolution_nm."
        )

    with output_file.create(workspace.path("calibrate-probe"), workspace.provenance("calibrate-probe")) as file:
        put_dispersion(file, dispersion, probe)
        time = time_grid([probe], dispersion, np.ptp(window) / 400)
        put(file, "probe/spectrum", probe.counts, "counts")
        put(file, "probe/lit", probe.lit, "1")
        put(file, "probe/time", time, "ps")
        put(file, "probe/field", probe.temporal_field(time, dispersion), "1")
        put(file, "fit/time", result.time_ps, "ps")
        put(file, "fit/residual", result.residual_ps, "ps")
        output_file.plot_hint(file["probe"], "field", "time")
        return output_file.put_summary(file, summary | {"warnings": warnings})


def without_scan(config: Config, experiment: Experiment, probe: Probe) -> Calibrated:
    """From the config's table or chirp rate."""
    given = config.calibration
    if given.alpha is not None:
        centre = probe.centroid if given.center_wavelength_nm is None else angular_frequency(given.center_wavelength_nm)
        result = Calibrated(
            from_chirp_rate(
                probe.centroid,
                alpha=given.alpha,
                alpha_std=given.alpha_std,
                tod_ps3=given.tod_ps3,
                fod_ps4=given.fod_ps4,
                given_at=float(centre),
            )
        )
    else:
        wavelength, delay = experiment.table()
        if np.ptp(delay) == 0:
            raise InputError("calibration.table has the same delay at every wavelength. Check its `delay` column.")
        dispersion, residual = from_table(probe.centroid, angular_frequency(wavelength), delay, order=given.order)
        result = Calibrated(dispersion, dispersion.delay(angular_frequency(wavelength)), residual)
        if np.std(residual) > 0.02:
            result.warnings.append(
                f"calibration.table departs from the fitted curve by {1e3 * np.std(residual):.0f} fs rms. "
                "Check it, or raise calibration.order."
            )
    check_window(config, result.dispersion, probe)
    return result


def check_window(config: Config, dispersion: GroupDelay, probe: Probe) -> None:
    first, last = lit_window([probe], dispersion)
    if not WINDOW_LIMITS_PS[0] <= last - first <= WINDOW_LIMITS_PS[1]:
        raise InputError(
            f"`calibration` in {config.path} makes the probe {last - first:.3g} ps long; thzinv handles "
            f"{WINDOW_LIMITS_PS[0]:g} to {WINDOW_LIMITS_PS[1]:g} ps. Check the units (alpha is in ps^-2)."
        )
    if not dispersion.is_monotonic(probe.omega[probe.lit]):
        raise InputError(
            f"`calibration` in {config.path} gives a group delay that turns back inside the probe's spectrum, so two "
            "colours would share a time. Check the higher orders or the table, or lower calibration.order."
        )


def _from_scan(config: Config, experiment: Experiment, references: References) -> Calibrated:
    source = experiment.scan()
    fluctuations = spectral_modes([references], [coupling(experiment.channels[0])], cut=1)
    probe = fluctuations.tracks[0].probe
    chosen = np.argsort(source.delays_ps)[spread_rows(len(source.delays_ps), MOST_DELAYS)]
    unknown = GroupDelay(probe.centroid, np.ones(1), np.zeros((1, 1)))
    fit = None
    # The window's length is not known yet. If it turns out long, the fit is repeated on finer bins.
    for count in (256, 640):
        readout = Readout.build(fluctuations, [Bins.about(count, probe.lit)], unknown)
        steps = [readout.observe([source.read(index, MOST_SHOTS_PER_DELAY)]) for index in chosen]
        good = np.array([np.sum(step.status == 0) for step in steps])
        faults = count_faults(np.concatenate([step.status for step in steps]))
        delays = source.delays_ps[chosen][good > 0]
        if len(np.unique(delays)) < FEWEST_DELAYS:
            raise InputError(
                f"{source.label} has usable records at {len(np.unique(delays))} delays"
                f"{f' ({list_faults(faults)})' if faults else ''}. Scan at least {FEWEST_DELAYS}, and better 25."
            )
        ratio = np.array([step.ratio[step.status == 0].mean(axis=0) for step in steps if (step.status == 0).any()])
        try:
            fit = fit_scan(
                readout,
                Scan(delays, ratio, good[good > 0]),
                order=config.calibration.order,
                resolution_nm=config.spectrometer.resolution_nm,
                start=fit.dispersion if fit else None,
            )
        except UnusableScan as error:
            raise InputError(
                f"{source.label} cannot calibrate the probe: {error}. Check calibration.scan and calibration.delays, "
                "or give calibration.table or calibration.alpha instead."
            ) from error
        check_window(config, fit.dispersion, probe)
        if np.ptp(lit_window([probe], fit.dispersion)) < 0.09 * len(readout.delay_ps):
            break

    assert fit is not None
    spikes = int(sum(step.masked_pixels.sum() for step in steps))
    summary = {"scan_chi2": plain(fit.chi2), "scan_faults": faults, "scan_masked_pixels": spikes}
    warnings = [f"Left out of the delay scan: {list_faults(faults)} record(s)."] if faults else []
    if fit.chi2 > 2 or np.nanstd(np.r_[fit.residual_ps, 0]) > 0.1:
        warnings.append(
            f"One waveform does not explain the scan (chi-squared {fit.chi2:.1f}), so the time axis may be wrong. "
            "Check calibration.delays, and the first channel's gain and phase_deg."
        )
    return Calibrated(fit.dispersion, fit.arrival_ps, fit.residual_ps, summary, warnings)
