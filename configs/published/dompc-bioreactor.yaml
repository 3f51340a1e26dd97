# do-mpc's penicillin fed-batch, at its nominal parameters and near two corners of their box.
name: dompc-bioreactor
process: processes/dompc-bioreactor.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.Y_x: 0.306, plant.parameters.S_in: 218.8}
    - {name: high-low, plant.parameters.Y_x: 0.494, plant.parameters.S_in: 181.2}
