# The industrial polymerisation, at its nominal parameters and near two corners of their box.
name: dompc-polymer
process: processes/dompc-polymer.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.dH: 682.1, plant.parameters.k0: 8.974}
    - {name: high-low, plant.parameters.dH: 1217.9, plant.parameters.k0: 5.026}
