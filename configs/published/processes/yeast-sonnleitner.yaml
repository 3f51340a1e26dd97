# Baker's yeast, which ferments to ethanol whatever glucose it cannot respire. Grow the most biomass in 12 h.
# Source: Sonnleitner and Käppeli (1986). The initial state, the objective and the limits are not the paper's.
name: yeast-sonnleitner
time_unit: h
sample_time: 0.2
steps: 60

states:
  X: {initial: 2, bounds: [0, null], unit: g/L}  # biomass
  S: {initial: 0.05, bounds: [0, null], unit: g/L}  # glucose
  E: {initial: 0, bounds: [0, 2], unit: g/L}  # ethanol
  V: {initial: 0.5, bounds: [0.5, 1], unit: L}

inputs:
  F: {bounds: [0, 0.08], unit: L/h}

parameters:
  qO_max: {nominal: 0.1647, bounds: [0.15, 0.18], unit: g/g/h}  # respiratory capacity
  Y_ox: {nominal: 0.5389, bounds: [0.51, 0.565]}

constants:
  qS_max: 1.6
  qE_max: 0.2361
  K_s: 0.1
  K_e: 0.1
  K_i: 0.1
  Y_red: 0.05
  Y_xe: 0.72
  S_in: 200
  # Yields that the balances of the elements fix:
  Y_os: 0.3425
  Y_oe: 1.117
  Y_es: 0.479

definitions:
  qS: qS_max * S / (S + K_s)
  q_ox: min(qS, qO_max / Y_os)  # glucose respired
  q_red: qS - q_ox  # glucose fermented
  qE: min(qE_max * E / (E + K_e) * K_i / (S + K_i), (qO_max - Y_os * q_ox) / Y_oe)  # ethanol respired
  mu: Y_ox * q_ox + Y_red * q_red + Y_xe * qE
  D: F / V

derivatives:
  X: (mu - D) * X
  S: D * (S_in - S) - qS * X
  E: (Y_es * q_red - qE) * X - D * E
  V: F

objective: {maximize: X * V}
