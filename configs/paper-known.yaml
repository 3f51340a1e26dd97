# The paper's first experiment: the controller is told the true parameters.
# The networks and the box for the parameter set are the paper's. docs/method.md says what differs, and why.
name: paper-known
process: penicillin
plant:
  parameters: {Y_xs: 0.4, S_i: 200}
model: {activation: relu, hidden: [32, 32], paired: true, parameter_hidden: [16, 16]}
controller:
  kind: known
  horizon: 25
