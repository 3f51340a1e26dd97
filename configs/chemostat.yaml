# A chemostat with two inputs tracks biomass and substrate, on four strains drawn from the parameter box.
name: chemostat
process: chemostat
controller: {adapt: true}
variants:
  sample:
    count: 4
    ranges:
      plant.parameters.mu_max: [0.36, 0.44]
      plant.parameters.Y: [0.46, 0.54]
