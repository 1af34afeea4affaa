# Gas dynamics: Sod's shock tube, with a rarefaction, a contact and a shock
problem:
  # Euler's equations for density, momentum and energy. A membrane at x = 0.5 bursts.
  fields: [rho, m, E]
  parameters:
    gamma: 1.4
    p: (gamma - 1) * (E - m**2 / (2 * rho))  # the pressure of an ideal gas
  flux:
    rho: m
    m: m**2 / rho + p
    E: (E + p) * m / rho
  domain: {x: [0, 1]}
  t_end: 0.2
  initial:
    rho: where(x < 0.5, 1, 0.125)
    m: 0
    E: where(x < 0.5, 1, 0.1) / (gamma - 1)
  boundary:
    x: [outflow, outflow]
