# Groundwater: a pulse of a sorbing tracer passes through a sand column
problem:
  # Centimetres and hours. c is the concentration in the water, as a share of that in the pulse.
  fields: [c]
  parameters:
    darcy: 2  # the pump's rate over the column's cross-section
    porosity: 0.35
    bulk_density: 1.7  # g/cm³
    kd: 0.25  # cm³/g, the linear isotherm's slope
    dispersivity: 0.5
  storage: (porosity + bulk_density * kd) * c
  flux: darcy * c
  diffusion: dispersivity * darcy
  domain: {x: [0, 30]}
  t_end: 24
  initial: 0
  boundary:
    x:
      - flow: where(t < 4, darcy, 0)
      - outflow
