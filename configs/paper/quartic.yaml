# The paper's shock under a quartic flux.
seed_everything: 0
problem:
  flux: u**4 / 4
  domain: {x: [-1, 1]}
  t_end: 1
  initial: where(x <= 0, 1, 0)
  boundary:
    x: [1, 0]
  exact: where(x <= t/4, 1, 0)
solver:
  method: paper
  scaled: false
  residual: roe
  widths: [10, 10]
  blocks: 5
  h: 0.01
  tau: 0.01
  alpha: 20
  optimizer: adam
  rate: 0.003
  steps: 30000
