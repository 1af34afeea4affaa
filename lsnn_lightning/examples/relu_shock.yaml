# The LSNN paper's shock: a ReLU network in five blocks, from a random start
problem:
  flux: u**2 / 2
  domain: {x: [-1, 2]}
  t_end: 1
  initial: where(x <= 0, 1, 0)
  boundary:
    x: [1, 0]
  exact: where(x <= t/2, 1, 0)
solver:
  method: sampled
  activation: relu  # each block is trained with tanh, and then converted
  blocks: 5
