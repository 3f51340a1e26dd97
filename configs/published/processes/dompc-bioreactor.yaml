# Fed-batch penicillin: feed substrate so that the product's concentration is highest after 150 h.
# Source: the batch reactor example of do-mpc, which also sets the limits and the batch's length.
name: dompc-bioreactor
time_unit: h
sample_time: 1
steps: 150

states:
  X: {initial: 1, bounds: [0, 3.7], unit: g/L}  # biomass
  S: {initial: 0.5, bounds: [-0.01, null], unit: g/L}  # substrate
  P: {initial: 0, bounds: [0, 3], unit: g/L}  # penicillin
  V: {initial: 120, bounds: [0, null], unit: L}

inputs:
  u: {bounds: [0, 0.2], unit: L/h}  # feed

parameters:
  Y_x: {nominal: 0.5, bounds: [0.3, 0.5], reciprocal: true}
  S_in: {nominal: 200, bounds: [180, 220], unit: g/L}

constants: {mu_m: 0.02, K_m: 0.05, K_i: 5, v: 0.004, Y_p: 1.2}

definitions:
  mu: mu_m * S / (K_m + S + S**2 / K_i)  # growth, inhibited by the substrate
  D: u / V  # dilution

derivatives:
  X: (mu - D) * X
  S: -mu * X / Y_x - v * X / Y_p + D * (S_in - S)
  P: v * X - D * P
  V: u

objective:
  maximize: P
  move_penalty: {u: 1}
