# The paper's sine wave, which breaks at t = 1/π.
seed_everything: 0
problem:
  flux: u**2 / 2
  domain: {x: [0, 2]}
  t_end: 0.4
  initial: 0.5 + sin(pi*x)
  boundary:
    x: periodic  # the paper gives none
solver:
  method: paper
  scaled: false
  residual: eno
  widths: [30, 30]
  blocks: 8
  h: 0.01
  tau: 0.01
  alpha: 5
  optimizer: adam
  rate: 0.005
  steps: 50000
  decay_every: 25000
  decay: 0.5
