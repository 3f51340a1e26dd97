# A continuous tank with one exothermic reaction, whose concentration follows three set points in turn.
# Source: the CSTR of pc-gym, Bloor et al. (2024). `max_move` is an addition.
name: pcgym-cstr
time_unit: min
sample_time: 0.4333333333
steps: 60

states:
  Ca: {initial: 0.8, bounds: [0.7, 1], unit: mol/L}  # reactant
  T: {initial: 330, bounds: [319, 331], unit: K}

inputs:
  Tc: {bounds: [295, 302], max_move: 2.5, unit: K}  # coolant

parameters:
  k0: {nominal: 7.2e+10, bounds: [6.84e+10, 7.56e+10], unit: 1/min}
  UA: {nominal: 50000, bounds: [47500, 52500]}

constants: {q: 100, V: 100, rho: 1000, cp: 0.239, dH: -50000, E_R: 8750, T_in: 350, Ca_in: 1}

definitions:
  r: k0 * exp(-E_R / T) * Ca  # reaction rate

derivatives:
  Ca: q / V * (Ca_in - Ca) - r
  T: q / V * (T_in - T) - dH * r / (rho * cp) + UA * (Tc - T) / (rho * cp * V)

objective:
  track: {Ca: {target: [[0, 0.85], [8.8, 0.9], [17.5, 0.87]], weight: 1000}}
