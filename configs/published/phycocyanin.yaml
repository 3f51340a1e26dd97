# The phycocyanin photobioreactor, at its nominal parameters and near two corners of their box.
name: phycocyanin
process: processes/phycocyanin.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.k_s: 162.08, plant.parameters.k_i: 489.3, plant.parameters.K_N: 356.34}
    - {name: high-low, plant.parameters.k_s: 195.92, plant.parameters.k_i: 404.7, plant.parameters.K_N: 429.66}
