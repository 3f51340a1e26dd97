# Fed-batch penicillin cultivation (Srinivasan et al. 2003), as set up by Krausch et al.
name: penicillin
time_unit: h
sample_time: 1
steps: 100

states:
  X: {initial: 1, bounds: [0, 3.7], unit: g/L}
  S: {initial: 0.5, bounds: [0, 1], unit: g/L}
  P: {initial: 0, bounds: [0, 3], unit: g/L}
  V: {initial: 0, bounds: [0, 5], unit: L}

inputs:
  u: {bounds: [0, 0.2], rest: 0.01, unit: L/h}  # rest: the first guess, and the input before step 0

parameters:  # the controller knows only `nominal` and `bounds`
  Y_xs: {nominal: 0.45, bounds: [0.333, 0.5], reciprocal: true}  # the equations are linear in 1/Y_xs
  S_i: {nominal: 195, bounds: [180, 220], unit: g/L}

constants: {mu_max: 0.02, K_s: 0.05, K_i: 5, v: 0.004, Y_ps: 1.2, V0: 120}

definitions:
  mu: mu_max * S / (S + K_s + S**2 / K_i)
  dilution: u / (V0 + V)

derivatives:
  X: mu * X - dilution * X
  S: -mu * X / Y_xs - v * X / Y_ps + dilution * (S_i - S)
  P: v * X - dilution * P
  V: u

objective:
  maximize: P
  move_penalty: {u: 0.1}

# Optional. Without these, the same kind of choice is found by simulation, which takes a few seconds more.
gains: {states: {S: 1}, inputs: {u: 0.1}}
terminal: {kind: forecast}
