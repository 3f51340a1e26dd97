# Every kind of controller on the paper's plant. The last two have no tube, and may break the limits.
name: controllers
process: penicillin
plant:
  parameters: {Y_xs: 0.4, S_i: 200}
controller:
  adapt: true
  inputs: {u: 0.02}  # L/h, for `profile`
variants:
  grid:
    controller.kind: [known, adaptive, robust, nmpc, profile]
