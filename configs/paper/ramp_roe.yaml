# The paper's ramp, which steepens into a shock at t = 0.5, with the Roe flux.
seed_everything: 0
problem:
  flux: u**2 / 2
  domain: {x: [-1, 2]}
  t_end: 0.6
  initial: clip(1 - 2*x, 0, 1)
  boundary:
    x: [1, 0]
  exact: where(t < 0.5, clip((1 - 2*x) / max(1 - 2*t, 1e-12), 0, 1), where(x < (2*t + 1)/4, 1, 0))
solver:
  method: paper
  scaled: false
  residual: roe
  widths: [10, 10]
  blocks: 6
  h: 0.01
  tau: 0.01
  alpha: 10
  optimizer: adam
  rate: 0.003
  steps: 100000  # the paper sets no limit
  patience: 2000
  gain: 0.001
