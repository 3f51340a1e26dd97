# Two tanks in series track a level, with three pumps of different strength.
name: tank
process: coupled-tank
controller: {adapt: true}
variants:
  grid:
    plant.parameters.pump_gain: [3.0, 3.3, 3.6]
