# A water flood through a core, in which capillary pressure draws the front out
problem:
  # SI units. sw is the water saturation.
  fields: [sw]
  parameters:
    darcy: 3.5e-6  # a foot a day
    porosity: 0.2
    permeability: 1e-13  # 100 mD
    pc: 2000  # the capillary pressure is -pc * log(s)
    s: clip((sw - 0.2) / 0.6, 0, 1)  # 0 at connate water, 1 at residual oil
    water: 0.3 * s**2 / 1e-3  # Corey's relative permeabilities over the viscosities
    oil: (1 - s)**2 / 5e-3
    pc_slope: pc / (0.6 * max(s, 1e-9))
  storage: porosity * sw
  flux: darcy * water / (water + oil)
  diffusion: permeability * water * oil / (water + oil) * pc_slope
  domain: {x: [0, 0.1]}
  t_end: 3600
  initial: 0.2
  boundary:
    x: [{flow: darcy}, outflow]
