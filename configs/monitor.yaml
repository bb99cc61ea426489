# A second track that the THz field does not touch tells each shot's probe from a slow field.
# For simulated data to try it on, in the checkout: thzinv simulate results/monitor --preset monitor
data:  # Row i of each channel is the same laser shot, in the references too. Throughput is measured from them.
  - shots: ../results/monitor/run.h5::/shots
    reference: ../results/monitor/run.h5::/reference
    dark: ../results/monitor/run.h5::/dark
    wavelength: ../results/monitor/run.h5::/wavelength
    gain: 1
  - shots: ../results/monitor/run.h5::/shots_b
    reference: ../results/monitor/run.h5::/reference_b
    dark: ../results/monitor/run.h5::/dark
    wavelength: ../results/monitor/run.h5::/wavelength_b
    gain: 0
calibration:  # a scan of the first channel
  scan: ../results/monitor/run.h5::/scan/spectra
  delays: ../results/monitor/run.h5::/scan/delay
spectrometer:
  resolution_nm: 0.2
output: ../results/monitor/results
