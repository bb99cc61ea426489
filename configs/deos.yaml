# Phase diversity (DEOS): each channel's nulls fall where the other channel sees well.
# For simulated data to try it on, in the checkout: thzinv simulate results/deos --preset deos
data:  # Row i of each channel is the same laser shot, in the references too. Throughput is measured from them.
  - shots: ../results/deos/run.h5::/shots
    reference: ../results/deos/run.h5::/reference
    dark: ../results/deos/run.h5::/dark
    wavelength: ../results/deos/run.h5::/wavelength
    phase_deg: 45
  - shots: ../results/deos/run.h5::/shots_b
    reference: ../results/deos/run.h5::/reference_b
    dark: ../results/deos/run.h5::/dark
    wavelength: ../results/deos/run.h5::/wavelength_b
    phase_deg: -45
calibration:  # a scan of the first channel
  scan: ../results/deos/run.h5::/scan/spectra
  delays: ../results/deos/run.h5::/scan/delay
spectrometer:
  resolution_nm: 0.2
output: ../results/deos/results
