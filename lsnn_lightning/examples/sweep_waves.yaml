# A data set of Burgers waves that break into shocks, for `lsnn sweep`
problem:
  parameters: {a: 0.7, j: 1, k: 2, p: 0}
  flux: u**2 / 2
  domain: {x: [0, 1]}
  t_end: 0.5
  initial: a * sin(2*pi*j*x + p) + (1 - a) * sin(2*pi*k*x)
  boundary: {x: periodic}
sweep:
  samples: 512
  parameters:
    a: [0, 1]
    j: {choose: [1, 2, 3]}
    k: {choose: [1, 2, 3]}
    p: [0, 2*pi]
  grid: {x: 128, t: 21}
