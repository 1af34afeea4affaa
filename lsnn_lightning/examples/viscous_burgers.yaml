# Viscous Burgers: a sine steepens into a thin layer, the usual test of physics-informed networks
problem:
  parameters:
    nu: 0.01 / pi
  flux: u**2 / 2
  diffusion: nu
  domain: {x: [-1, 1]}
  t_end: 1
  initial: -sin(pi*x)
  boundary:
    x: [0, 0]
