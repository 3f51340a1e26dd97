# An exothermic semi-batch polymerisation, cooled by a jacket and an external loop. Make the most polymer
# within 2 K of 90 °C, and never hold so much monomer that a loss of cooling would pass 109 °C.
# Source: Lucia et al. (2014). The numbers are those that do-mpc's industrial polymerisation example uses.
name: dompc-polymer
time_unit: h
sample_time: 0.0138888889
steps: 100

states:
  m_W: {initial: 10000, bounds: [0, null], unit: kg}  # water
  m_A: {initial: 853, bounds: [0, null], unit: kg}  # monomer
  m_P: {initial: 26.5, bounds: [26, null], unit: kg}  # polymer
  T_R: {initial: 363.15, bounds: [361.15, 365.15], unit: K}  # reactor
  T_S: {initial: 363.15, bounds: [298, 400], unit: K}  # steel wall
  T_M: {initial: 363.15, bounds: [298, 400], unit: K}  # jacket
  T_EK: {initial: 308.15, bounds: [288, 400], unit: K}  # mixture in the loop
  T_AWT: {initial: 308.15, bounds: [288, 400], unit: K}  # the loop's coolant
  fed: {initial: 300, bounds: [0, 30000], unit: kg}  # feed so far

inputs:
  F: {bounds: [0, 30000], unit: kg/h}
  T_M_in: {bounds: [333.15, 373.15], unit: K}
  T_AWT_in: {bounds: [333.15, 373.15], unit: K}

parameters:
  dH: {nominal: 950, bounds: [665, 1235], unit: kJ/kg}  # heat of reaction
  k0: {nominal: 7, bounds: [4.9, 9.1]}

constants:
  E_R: 1022.3719
  T_F: 298.15
  area: 65
  m_loop: 200
  F_loop: 20000
  UA_loop: 3600000
  cp_W: 4.2
  cp_S: 0.47
  cp_F: 3
  cp_R: 5

definitions:
  m: m_W + m_A + m_P
  conversion: m_P / (m_A + m_P)
  gel: k0 * (4 * (1 - conversion) + 32 * conversion)
  r_tank: gel * exp(-E_R / T_R) * m_A * (1 - m_loop / m)
  r_loop: gel * exp(-E_R / T_EK) * m_A * m_loop / m
  UA: area * (17280 * m_W + 3600 * m_A + 360 * m_P) / m
  net_A: 0.667 * F - r_tank - r_loop
  heating: (F * cp_F * (T_F - T_R) - UA * (T_R - T_S) - F_loop * cp_R * (T_R - T_EK) + dH * r_tank) / (cp_R * m)

derivatives:
  m_W: 0.333 * F
  m_A: net_A
  m_P: r_tank + r_loop
  T_R: heating
  T_S: UA * (T_R - 2 * T_S + T_M) / (cp_S * 39000)
  T_M: (300000 * cp_W * (T_M_in - T_M) + UA * (T_S - T_M)) / (cp_W * 5000)
  T_EK: (F_loop * cp_R * (T_R - T_EK) - UA_loop * (T_EK - T_AWT) + dH * r_loop) / (cp_R * m_loop)
  T_AWT: (100000 * cp_W * (T_AWT_in - T_AWT) + UA_loop * (T_EK - T_AWT)) / (cp_W * 1000)
  fed: F

constraints: {adiabatic: "T_R + dH * m_A / (m * cp_R) <= 382.15"}

objective:
  maximize: m_P
  move_penalty: {F: 2.0e-7, T_M_in: 0.004, T_AWT_in: 0.002}
