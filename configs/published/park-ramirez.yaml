# The Park-Ramirez fed-batch, at its nominal parameters and near two corners of their box.
name: park-ramirez
process: processes/park-ramirez.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.k_mu: 20.866, plant.parameters.k_S: 7.676}
    - {name: high-low, plant.parameters.k_mu: 22.934, plant.parameters.k_S: 6.924}
