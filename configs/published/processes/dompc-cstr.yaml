# A cooled, continuous tank with the van de Vusse reactions A → B → C and 2A → D. B is held at a set point.
# Source: Klatt and Engell (1998). The numbers are those that do-mpc's CSTR example uses.
name: dompc-cstr
time_unit: h
sample_time: 0.005
steps: 50

states:
  C_a: {initial: 0.8, bounds: [0.1, 2], unit: mol/L}
  C_b: {initial: 0.5, bounds: [0.1, 2], unit: mol/L}
  T_R: {initial: 134.14, bounds: [50, 140], unit: degC}  # reactor
  T_K: {initial: 130, bounds: [50, 140], unit: degC}  # jacket

inputs:
  F: {bounds: [5, 100], unit: 1/h}  # flow over volume
  Q: {bounds: [-8500, 0], unit: kJ/h}  # heat added to the jacket

parameters:
  alpha: {nominal: 1, bounds: [0.95, 1.05]}  # scales the activation energy of 2A → D
  beta: {nominal: 1, bounds: [0.9, 1.1]}  # scales the rate of A → B

constants:
  rho: 0.9342
  cp: 3.01
  cp_K: 2
  m_K: 5
  area: 0.215
  k_w: 4032
  V_R: 10.01
  T_in: 130
  C_in: 5.1

definitions:
  T: T_R + 273.15
  r1: beta * 1.287e12 * exp(-9758.3 / T) * C_a
  r2: 1.287e12 * exp(-9758.3 / T) * C_b
  r3: 9.043e9 * exp(-alpha * 8560 / T) * C_a**2
  wall: k_w * area * (T_R - T_K)  # heat flow into the jacket

derivatives:
  C_a: F * (C_in - C_a) - r1 - r3
  C_b: r1 - r2 - F * C_b
  T_R: F * (T_in - T_R) + (11 * r2 + 41.85 * r3 - 4.2 * r1 - wall / V_R) / (rho * cp)
  T_K: (Q + wall) / (m_K * cp_K)

objective:
  track: {C_b: {target: 0.6, weight: 1}}
  move_penalty: {F: 1.0e-5, Q: 2.5e-10}
