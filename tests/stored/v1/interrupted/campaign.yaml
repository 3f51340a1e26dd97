name: interrupted
process: penicillin
workers: 1
tracking: {enabled: false}
variants:
  list:
  - {name: simulated, plant.parameters.Y_xs: 0.4, plant.parameters.S_i: 200}
  - {name: pending, plant.parameters.Y_xs: 0.48}
  - name: real
    process: processes/1203d17ed63a8ca3ada0.process.json
    controller.horizon: 8
    measurement.bound.level: 0.01
    disturbance.bound.level: 0.1
    plant:
      kind: custom
      factory: "tests.real.file_plant:FilePlant"
      step_seconds: 3
      safe: {pump: 0.125}
      options: {file: pump.txt}
