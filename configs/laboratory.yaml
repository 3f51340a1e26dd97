# Biomass and substrate are assayed every other hour, to 5%, and the results come an hour late. The product never is.
name: laboratory
process: penicillin
controller: {adapt: true}
seed: 21
measurement:
  bound: {X: 0.01, S: 0.005, V: 0.005}
  relative: {X: 0.05, S: 0.05}
  every: {X: 2, S: 2}
  delay: {X: 1, S: 1}
  unmeasured: [P]
variants:
  list:
    - {name: lean, plant.parameters.Y_xs: 0.35, plant.parameters.S_i: 187}
    - {name: middle, plant.parameters.Y_xs: 0.4, plant.parameters.S_i: 200}
    - {name: rich, plant.parameters.Y_xs: 0.49, plant.parameters.S_i: 216}
