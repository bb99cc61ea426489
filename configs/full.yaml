# Every analysis setting at its default, on the simulated sample data. Only `data` and `calibration` are required.
# Paths are relative to this file. docs/config.md and docs/sources.md have the details.
data:
  shots: ../sample_data/run.h5::/shots          # (shots, pixels)
  reference: ../sample_data/run.h5::/reference  # single shots with the THz blocked
  dark: ../sample_data/run.h5::/dark            # optional
  wavelength: ../sample_data/run.h5::/wavelength
  gain: 1                                       # the probe is multiplied by 1 + gain * exp(i phase) * k E
  phase_deg: 0                                  # the centre of a prior; the calibration fits the true phase
  # phase_std_deg: 0                            # that prior's width; 0 holds the phase fixed
  # use_nm: [[740, 788], [792, 815]]            # other pixels are ignored

calibration:                                    # one of: scan with delays; table; alpha; file
  scan: ../sample_data/run.h5::/scan/spectra    # (delays, shots, pixels) or (delays, pixels)
  delays: ../sample_data/run.h5::/scan/delay    # a larger delay means that the THz pulse arrives later
  stretcher: glass                              # or grating; optional, and settles which way time runs
  order: 3                                      # degree of the group-delay polynomial
  # reference: run.h5::/scan/reference          # THz-blocked spectra for each step
  # fit_bench: false                            # fit only the group delay, as the paper does
  # file: ../monday/results/calibration.h5      # an earlier run's calibration
  # table: group_delay.csv                      # columns wavelength_nm and delay_ps
  # alpha: 14.52                                # ps^-2; negative for a grating stretcher

spectrometer:
  resolution_nm: 0        # FWHM of the line shape; give it if you know it
  # saturation: 16383     # if lower than the data type's largest value

probe:
  representation: spectral
  explained_variance: 0.9
  max_references: 1000
  # averaged: true        # `reference` is one mean spectrum; noise and jitter may then be given
  # interleaved: true     # the references were taken among the shots; seen unasked if they share one stack

prior:
  kind: pooled            # pooled | learned | null-rule
  k_min: 0.1              # the range of k, which turns the measured modulation into a field
  k_max: 0.2
  sample_shots: 512
  allow_drift: true       # false only if the shots are sure to have the references' probe
  tails: true             # false for a pulse that has not travelled, such as a bunch's Coulomb field
  level_from_scan: true   # a delay scan of the same pulse may set the zero level
  # length_ps: 0.15       # null-rule only: the correlation length, by hand
  # time_step_ps: 0.04    # chosen from the data unless given

inversion:
  method: map             # map | mala | tikhonov | tsvd
  solver: batched         # batched | exact | joint-bfgs
  credible_level: 0.95
  check_with_mala: 0      # sample this many shots to check the quick bands
  regularization: gcv     # tikhonov and tsvd: gcv | l-curve | a number
  store: [modulation, field, raw, spectrum]
  max_flagged_fraction: 0.1
  mala: {chains: 16, warmup: 600, draws: 500, thin: 10, keep_draws: false}

# crystal: {material: ZnTe, thickness_mm: 1, geometry: near-crossed, bias_deg: 10}   # adds the field in kV/cm

validation:
  delay_line: ../sample_data/delay_line.csv     # optional; only the report uses it

slurm:                    # for `thzinv submit`
  time: "01:00:00"
  cpus: 2
  shards: 4
  # partition: short
  # memory: 2G
  # options: {qos: long}
  # setup: [module load python]

output: ../results/full
seed: 0
