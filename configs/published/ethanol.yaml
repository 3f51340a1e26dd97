# The ethanol fed-batch, at its nominal parameters and near two corners of their box.
name: ethanol
process: processes/ethanol.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.mu0: 0.3892, plant.parameters.Y: 0.1047}
    - {name: high-low, plant.parameters.mu0: 0.4268, plant.parameters.Y: 0.0953}
