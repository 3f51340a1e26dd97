# A small model of a CHO culture, with vague bounds for `dctmpc fit` to narrow.
# It has no glucose, lactate or dying cells, and its constants are round guesses.
time_unit: h
sample_time: 6
steps: 48
states:
  X: {initial: 3, bounds: [0, 50], unit: 1e9/L}  # living cells, up to what a vessel might aerate
  G: {initial: 10, bounds: [0, null], unit: mM}  # glutamine
  A: {initial: 0, bounds: [0, null], unit: mM}  # ammonia, which no feed keeps under 8
  P: {initial: 0, bounds: [0, null], unit: mg/L}  # antibody
  V: {initial: 0.05, bounds: [0.05, 0.92], unit: L}  # the simulator's own recipe ends at 0.914
inputs:
  F: {bounds: [0, 0.01], rest: 0.001, unit: L/h}
parameters:
  mu_max: {bounds: [0.02, 0.08], unit: 1/h}
  inhibition: {bounds: [0, 0.1], unit: 1/mM}
  q_G: {bounds: [0.02, 0.1]}
  Y_A: {bounds: [0.5, 1.2]}
  q_P: {bounds: [0.1, 0.6]}
constants: {K_mu: 0.05, K_G: 2, G_in: 10}
definitions:
  mu: mu_max * G / (K_mu + G) * (1 - inhibition * A)
  uptake: q_G * X * G / (K_G + G)
  D: F / V
derivatives:
  X: (mu - D) * X
  G: D * (G_in - G) - uptake
  A: Y_A * uptake - D * A
  P: q_P * X - D * P
  V: F
objective: {maximize: P * V}
