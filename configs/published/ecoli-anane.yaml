# The E. coli fed-batch, at its nominal parameters and near two corners of their box.
name: ecoli-anane
process: processes/ecoli-anane.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.qS_max: 0.60589, plant.parameters.Y_em: 0.55841, plant.parameters.kLa: 201.2}
    - {name: high-low, plant.parameters.qS_max: 0.66511, plant.parameters.Y_em: 0.50859, plant.parameters.kLa: 238.8}
