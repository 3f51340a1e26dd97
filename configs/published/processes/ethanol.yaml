# A fed-batch fermentation that its own ethanol inhibits. Make the most ethanol in a vessel of 200 L.
# Source: Chen and Hwang (1990). Here the final time is not optimised: it is 61 h.
name: ethanol
time_unit: h
sample_time: 1
steps: 61

states:
  X: {initial: 1, bounds: [0, null], unit: g/L}  # biomass
  S: {initial: 150, bounds: [0, null], unit: g/L}  # substrate
  P: {initial: 0, bounds: [0, null], unit: g/L}  # ethanol
  V: {initial: 10, bounds: [10, 200], unit: L}

inputs:
  F: {bounds: [0, 12], unit: L/h}

parameters:
  mu0: {nominal: 0.408, bounds: [0.388, 0.428], unit: 1/h}
  Y: {nominal: 0.1, bounds: [0.095, 0.105], reciprocal: true}

constants: {q0: 1, Ks: 0.22, Ks_p: 0.44, Kp: 16, Kp_p: 71.5, S_in: 150}

definitions:
  mu: mu0 / (1 + P / Kp) * S / (Ks + S)  # growth
  q: q0 / (1 + P / Kp_p) * S / (Ks_p + S)  # production
  D: F / V  # dilution

derivatives:
  X: (mu - D) * X
  S: -mu * X / Y + D * (S_in - S)
  P: q * X - D * P
  V: F

objective: {maximize: P * V}
