# A network for a sine wave that breaks into a shock
problem:
  flux: u**2 / 2
  domain: {x: [0, 2]}
  t_end: 0.8
  initial: 0.5 + sin(pi*x)
  boundary: periodic
solver:
  method: sampled
