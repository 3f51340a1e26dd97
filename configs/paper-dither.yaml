# The paper's third experiment: noise on the feed speeds up the learning.
# The networks and the box for the parameter set are the paper's. docs/method.md says what differs, and why.
name: paper-dither
process: penicillin
plant:
  parameters: {Y_xs: 0.4, S_i: 200}
model: {activation: relu, hidden: [32, 32], paired: true, parameter_hidden: [16, 16]}
controller:
  kind: adaptive
  horizon: 25
  estimator: {facets: box}
  dither: 0.01  # L/h
