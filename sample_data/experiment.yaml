# These data were simulated by thzinv; not a measurement.
data:
  shots: run.h5::/shots
  reference: run.h5::/reference
  dark: run.h5::/dark
  wavelength: run.h5::/wavelength
calibration:
  scan: run.h5::/scan/spectra
  delays: run.h5::/scan/delay
  stretcher: glass
spectrometer:
  resolution_nm: 0.2
validation:
  delay_line: delay_line.csv
