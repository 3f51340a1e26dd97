# The van de Vusse reactor, at its nominal parameters and near two corners of their box.
name: dompc-cstr
process: processes/dompc-cstr.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.alpha: 0.953, plant.parameters.beta: 1.094}
    - {name: high-low, plant.parameters.alpha: 1.047, plant.parameters.beta: 0.906}
