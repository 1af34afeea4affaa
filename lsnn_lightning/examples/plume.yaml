# 2D: a spill drifts with the groundwater for two years, spreads and decays
problem:
  # Metres and days. c is the concentration in mg/l.
  fields: [c]
  parameters:
    vx: 0.3  # the velocity of the water in the pores
    vy: 0.06
    D: 0.3  # the dispersion coefficient
    R: 2  # the retardation factor
    decay: log(2) / 1000  # a half-life of 1,000 days
    spread: 72 + 4 * D * t / R  # these two serve only `exact`
    distance: hypot(x - 40 - vx * t / R, y - 45 - vy * t / R)
  storage: R * c
  flux: [vx * c, vy * c]
  diffusion: D
  source: -decay * R * c
  domain: {x: [0, 220], y: [0, 130]}
  t_end: 730
  initial: 100 * exp(-((x - 40)**2 + (y - 45)**2) / 72)
  boundary:
    x: [0, outflow]
    y: [0, outflow]
  exact: 100 * 72 / spread * exp(-distance**2 / spread - decay * t)
