# Tube shapes on the paper's plant. A full simplex widens quickly, so it needs a short horizon.
name: tubes
process: penicillin
controller: {adapt: true}
plant:
  parameters: {Y_xs: 0.4, S_i: 200}
variants:
  list:
    - {name: box, controller.tube: box, controller.horizon: 25}
    - {name: groups, controller.tube: [[S], [X, P, V]], controller.horizon: 25}
    - {name: short box, controller.tube: box, controller.horizon: 6}
    - {name: short simplex, controller.tube: simplex, controller.horizon: 6}
