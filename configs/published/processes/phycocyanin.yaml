# A photobioreactor in which Arthrospira makes the pigment phycocyanin. Set the light and the nitrate feed so that
# there is most pigment after 240 h, with a cap on pigment per biomass and on the nitrate that is left.
# Source: Bradford et al. (2020). Here the batch is cut into steps of 5 h.
name: phycocyanin
time_unit: h
sample_time: 5
steps: 48

states:
  X: {initial: 1, bounds: [0, null], unit: g/L}  # biomass
  N: {initial: 150, bounds: [0, 800], unit: mg/L}  # nitrate
  q: {initial: 0, bounds: [0, null], unit: g/L}  # phycocyanin

inputs:
  light: {bounds: [120, 400], unit: umol/m2/s}
  F_N: {bounds: [0, 40], unit: mg/L/h}

parameters:
  k_s: {nominal: 178.85, bounds: [161, 197]}
  k_i: {nominal: 447.12, bounds: [402, 492], reciprocal: true}
  K_N: {nominal: 393.1, bounds: [354, 432]}

constants:
  mu_m: 0.057226
  mu_d: 0.001
  Y_NX: 504.49
  k_m: 0.000157728
  k_sq: 23.51
  k_iq: 800
  k_d: 0.281
  K_Nq: 16.89

definitions:
  mu: mu_m * light / (light + k_s + light**2 / k_i) * N / (N + K_N)  # growth
  net_q: k_m * light / (light + k_sq + light**2 / k_iq) * X - k_d * q / (N + K_Nq)

derivatives:
  X: (mu - mu_d) * X
  N: F_N - Y_NX * mu * X
  q: net_q

constraints: {ratio: q <= 0.011 * X}
final_constraints: {nitrate: N <= 150}

objective:
  maximize: q
  move_penalty: {light: 3.125e-8, F_N: 3.125e-6}
