# The two outputs of a balanced analyser see the field with opposite signs.
# For simulated data to try it on, in the checkout: thzinv simulate results/balanced --preset balanced
data:  # Row i of each channel is the same laser shot, in the references too. Throughput is measured from them.
  - shots: ../results/balanced/run.h5::/shots
    reference: ../results/balanced/run.h5::/reference
    dark: ../results/balanced/run.h5::/dark
    wavelength: ../results/balanced/run.h5::/wavelength
    gain: 1
  - shots: ../results/balanced/run.h5::/shots_b
    reference: ../results/balanced/run.h5::/reference_b
    dark: ../results/balanced/run.h5::/dark
    wavelength: ../results/balanced/run.h5::/wavelength_b
    gain: -1
calibration:  # a scan of the first channel
  scan: ../results/balanced/run.h5::/scan/spectra
  delays: ../results/balanced/run.h5::/scan/delay
spectrometer:
  resolution_nm: 0.2
output: ../results/balanced/results
