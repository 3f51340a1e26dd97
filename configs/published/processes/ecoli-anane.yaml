# Escherichia coli on glucose, making acetate by overflow and taking it up again. Grow the most biomass
# without running short of oxygen or piling up acetate.
# Source: Anane et al. (2017). The oxygen probe's delay is left out. The objective and the limits are not the paper's.
name: ecoli-anane
time_unit: h
sample_time: 0.25
steps: 96

states:
  V: {initial: 2, bounds: [2, 3], unit: L}
  X: {initial: 0.17, bounds: [0, null], unit: g/L}  # biomass
  S: {initial: 4.94, bounds: [0, null], unit: g/L}  # glucose
  A: {initial: 0.0129, bounds: [0, 1], unit: g/L}  # acetate
  DOT: {initial: 98, bounds: [20, 100], unit: percent}  # dissolved oxygen

inputs:
  F: {bounds: [0, 0.05], unit: L/h}

parameters:
  qS_max: {nominal: 0.6356, bounds: [0.604, 0.667]}
  Y_em: {nominal: 0.5333, bounds: [0.507, 0.56]}
  kLa: {nominal: 220, bounds: [200, 240], unit: 1/h}

constants:
  K_ap: 0.5052
  K_sa: 0.0134
  K_o: 0.0001
  K_s: 0.037
  K_ia: 1.2399
  K_is: 2.1231
  pA_max: 0.2268
  qA_max: 0.1148
  q_m: 0.0129
  Y_as: 0.9097
  Y_oa: 0.544
  Y_xa: 0.5718
  Y_os: 1.562
  Y_xof: 0.2268
  C_s: 0.391
  C_x: 0.488
  H: 14000
  S_in: 300
  DOT_sat: 99

definitions:
  qS: qS_max * S / (S + K_s) / (1 + A / K_ia)  # glucose uptake
  q_over: pA_max * qS / (qS + K_ap)  # its overflow part
  q_ox: (qS - q_over) * DOT / (DOT + K_o)  # its oxidative part
  q_anab: (q_ox - q_m) * Y_em * C_x / C_s
  qA: qA_max * A / (A + K_sa) / (1 + qS / K_is)  # acetate uptake
  mu: (q_ox - q_m) * Y_em + qA * Y_xa + q_over * Y_xof
  qO: Y_os * (q_ox - q_anab) + Y_oa * qA  # oxygen uptake
  D: F / V

derivatives:
  V: F
  X: (mu - D) * X
  S: D * (S_in - S) - qS * X
  A: (Y_as * q_over - qA) * X - D * A
  DOT: kLa * (DOT_sat - DOT) - qO * X * H

objective: {maximize: X * V}
