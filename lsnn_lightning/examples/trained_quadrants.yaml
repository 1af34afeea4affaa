# 2D: a network for Burgers' equation from four constant states
problem:
  flux: [u**2 / 2, u**2 / 2]
  domain: {x: [0, 1], y: [0, 1]}
  t_end: 0.5
  initial: where(y < 0.5, where(x < 0.5, 0.5, 0.8), where(x < 0.5, -0.2, -1))
  # Five strips in x, each cut in two by a shock
  exact: >-
    where(x < 1/2 - 3*t/5, where(y < 1/2 + 3*t/20, 0.5, -0.2),
    where(x < 1/2 - t/4, where(y < 15/14 - 8*x/7 - 15*t/28, 0.5, -1),
    where(x < 1/2 + t/2, where(y < 5/12 + x/6 - 5*t/24, 0.5, -1),
    where(x < 1/2 + 4*t/5, where(y < x - 5 * (x + t - 1/2)**2 / (18*t), (x - 1/2) / t, -1),
    where(y < 1/2 - t/10, 0.8, -1)))))
solver:
  method: sampled
