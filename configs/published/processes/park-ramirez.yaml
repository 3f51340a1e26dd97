# Yeast that expresses a foreign protein when glucose is scarce, and secretes it as it grows. Secrete the most in 15 h.
# Source: Park and Ramirez (1988). The numbers are those that the AMIGO2 toolbox uses for this problem.
name: park-ramirez
time_unit: h
sample_time: 0.25
steps: 60

states:
  P: {initial: 0, bounds: [0, null]}  # protein outside the cells
  PT: {initial: 0, bounds: [0, null]}  # protein inside and outside
  X: {initial: 1, bounds: [0, null], unit: g/L}  # biomass
  S: {initial: 5, bounds: [0, null], unit: g/L}  # glucose
  V: {initial: 1, bounds: [1, null], unit: L}

inputs:
  F: {bounds: [0, 2], unit: L/h}

parameters:
  k_mu: {nominal: 21.87, bounds: [20.8, 23.0]}
  k_S: {nominal: 7.3, bounds: [6.9, 7.7]}

constants: {S_in: 20}

definitions:
  mu: k_mu * S / ((S + 0.4) * (S + 62.5))
  expression: S * exp(-5 * S) / (0.1 + S)
  secretion: 4.75 * mu / (0.12 + mu)
  D: F / V  # dilution

derivatives:
  P: secretion * (PT - P) - D * P
  PT: expression * X - D * PT
  X: (mu - D) * X
  S: -k_S * mu * X + D * (S_in - S)
  V: F

objective: {maximize: P * V}
