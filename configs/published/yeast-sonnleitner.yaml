# The baker's yeast fed-batch, at its nominal parameters and near two corners of their box.
name: yeast-sonnleitner
process: processes/yeast-sonnleitner.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.qO_max: 0.1509, plant.parameters.Y_ox: 0.56335}
    - {name: high-low, plant.parameters.qO_max: 0.1791, plant.parameters.Y_ox: 0.51165}
