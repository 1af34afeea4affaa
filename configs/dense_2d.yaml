# A dense network on a fine 2D mesh: a million cells a block. Nearly all the time goes into its residual and
# gradient, which processes and GPUs share out.
problem:
  flux: [u, u / 2]
  domain: {x: [0, 1], y: [0, 1]}
  t_end: 0.25
  initial: exp(-30 * ((x - 0.4)**2 + (y - 0.45)**2))
  boundary:
    x: ["exp(-30 * ((x - 0.4 - t)**2 + (y - 0.45 - t/2)**2))", outflow]
    y: ["exp(-30 * ((x - 0.4 - t)**2 + (y - 0.45 - t/2)**2))", outflow]
  exact: exp(-30 * ((x - 0.4 - t)**2 + (y - 0.45 - t/2)**2))
solver:
  method: paper
  residual: roe
  widths: [16, 16]
  blocks: 2
  h: 0.005
  rate: 0.02
  decay_every: 500
  steps: 1500
