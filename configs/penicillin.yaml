# A dozen fed-batch penicillin reactors, each with its own strain and feed, under adaptive DC-TMPC.
# The controller knows only that Y_xs lies in [0.333, 0.5] and S_i in [180, 220], and learns the rest.
name: penicillin
process: penicillin
seed: 0
controller:
  adapt: true
  kind: adaptive
variants:
  grid:  # every combination is one reactor
    plant.parameters.Y_xs: [0.35, 0.4, 0.45, 0.49]  # biomass yield on substrate
    plant.parameters.S_i: [185, 200, 215]  # substrate in the feed, g/L
