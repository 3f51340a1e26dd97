# pc-gym's stirred tank, at its nominal parameters and near two corners of their box.
name: pcgym-cstr
process: processes/pcgym-cstr.yaml
controller: {adapt: true}
variants:
  list:
    - {name: nominal}
    - {name: low-high, plant.parameters.k0: 6.8616e+10, plant.parameters.UA: 52350}
    - {name: high-low, plant.parameters.k0: 7.5384e+10, plant.parameters.UA: 47650}
