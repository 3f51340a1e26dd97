name: interrupted
process: "basin.yaml"
controller: {horizon: 8}
tracking: {enabled: false}
measurement:
  bound: {level: 0.01}
  every: {level: 2}
variants:
  list:
  - {name: simulated, plant.parameters.gain: 0.45}
  - name: real
    disturbance.bound.level: 0.05
    plant:
      kind: custom
      factory: "tests.workers.real.file_plant:FilePlant"
      options: {file: pump.txt}
      step_seconds: 0.3
      settle_seconds: 0.02
      safe: {pump: 0.125}
