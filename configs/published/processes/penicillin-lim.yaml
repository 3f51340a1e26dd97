# Fed-batch penicillin with maintenance and hydrolysis. Make the most penicillin in 132 h.
# Production and maintenance saturate at 0.0001 g/L of substrate, which makes the equations stiff.
# Sources: Lim et al. (1986) and Banga et al. (2005).
name: penicillin-lim
time_unit: h
sample_time: 2
steps: 66

states:
  X: {initial: 1.5, bounds: [0, 40], unit: g/L}  # biomass
  P: {initial: 0, bounds: [0, null], unit: g/L}  # penicillin
  S: {initial: 0, bounds: [0, 25], unit: g/L}  # substrate
  V: {initial: 7, bounds: [0, 10], unit: L}

inputs:
  u: {bounds: [0, 50], unit: g/h}  # substrate fed

parameters:
  mu_max: {nominal: 0.11, bounds: [0.1045, 0.1155], unit: 1/h}
  Y_xs: {nominal: 0.47, bounds: [0.445, 0.495], reciprocal: true}

constants: {S_in: 500, Y_ps: 1.2, k_hyd: 0.01, m: 0.029}

definitions:
  mu: mu_max * S / (0.006 * X + S)  # growth
  q: 0.0055 * S / (0.0001 + S * (1 + 10 * S))  # production
  D: u / (S_in * V)  # dilution

derivatives:
  X: (mu - D) * X
  P: q * X - k_hyd * P - D * P
  S: -mu * X / Y_xs - q * X / Y_ps - m * X * S / (0.0001 + S) + D * (S_in - S)
  V: u / S_in

objective: {maximize: P * V}
