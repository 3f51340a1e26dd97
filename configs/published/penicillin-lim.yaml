# Lim's penicillin fed-batch, at its nominal parameters and near two corners of their box.
name: penicillin-lim
process: processes/penicillin-lim.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.mu_max: 0.10483, plant.parameters.Y_xs: 0.4935}
    - {name: high-low, plant.parameters.mu_max: 0.11517, plant.parameters.Y_xs: 0.4465}
