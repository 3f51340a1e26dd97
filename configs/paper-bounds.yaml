# From this project's defaults back towards the paper, one choice at a time. The paper's terminal set is not
# invariant, so expect uncertified steps from the last variant.
name: paper-bounds
process: penicillin
plant:
  parameters: {Y_xs: 0.4, S_i: 200}
variants:
  list:
    - {name: defaults}
    - {name: global W, controller.error_bound: global}
    - {name: terminal set, controller.error_bound: global, controller.terminal.bounds.S: [0, 0.1]}
    - name: frozen tail
      controller.error_bound: global
      controller.terminal: {bounds: {S: [0, 0.1]}, frozen: true}
