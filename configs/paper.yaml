# The method as Kang and Underwood give it, on the simulated sample data: PCA of the temporal probe field,
# the null-rule prior and joint BFGS over the field, k and the probe weights.
preset: paper
data:
  shots: ../sample_data/run.h5::/shots
  reference: ../sample_data/run.h5::/reference
  dark: ../sample_data/run.h5::/dark
  wavelength: ../sample_data/run.h5::/wavelength
calibration:
  scan: ../sample_data/run.h5::/scan/spectra
  delays: ../sample_data/run.h5::/scan/delay
validation:
  delay_line: ../sample_data/delay_line.csv
output: ../results/paper
