# The paper's Burgers rarefaction.
seed_everything: 0
problem:
  flux: u**2 / 2
  domain: {x: [-1, 2]}
  t_end: 0.2
  initial: where(x <= 0, 0, 1)
  boundary:
    x: [0, 1]
  exact: clip(x / max(t, 1e-12), 0, 1)
solver:
  method: paper
  scaled: false
  residual: roe
  widths: [10, 10]
  blocks: 2
  h: 0.01
  tau: 0.01
  alpha: 20  # the paper gives none
  optimizer: adam
  rate: 0.003
  steps: 20000
