# One network for every shock and fan between two states in ±1
problem:
  parameters: {a: 1, b: 0}
  flux: u**2 / 2
  domain: {x: [-1, 1]}
  t_end: 0.8
  initial: where(x < 0, a, b)
  boundary:
    x: [a, b]
solver:
  method: sampled
  vary: {a: [-1, 1], b: [-1, 1]}  # call it as solution(x, t, a=0.3, b=-0.8)
