# Shallow water: a dam breaks, and sends a bore down a river that is 2 m deep
problem:
  # Metres and seconds. h is the depth, and q the discharge per width. The bed is level and smooth.
  fields: [h, q]
  parameters: {g: 9.81}
  flux:
    h: q
    q: q**2 / h + g * h**2 / 2
  domain: {x: [-1000, 1000]}
  t_end: 80
  initial:
    h: where(x < 0, 12, 2)
    q: 0
  boundary:
    x: [wall, outflow]
