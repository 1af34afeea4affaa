# For `lsnn calibrate`: a breaking wave and its flux, trained on 200 synthetic readings
problem:
  parameters: {k: 0.5}  # the first guess; the readings were made with 1
  flux: k * u**2 / 2
  domain: {x: [0, 2]}
  t_end: 0.8
  initial: unknown      # it was 0.5 + sin(pi*x)
  boundary: periodic
solver: {method: sampled}
calibrate:
  unknowns: {k: [0.1, 3]}
  data:
    - file: synthetic_wave.csv  # x, t and u, at scattered points
      sigma: 0.02
