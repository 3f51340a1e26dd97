name: finished
process: processes/1203d17ed63a8ca3ada0.process.json
controller: {horizon: 8}
measurement:
  bound: {level: 0.01}
tracking: {enabled: false}
variants:
  list:
  - {name: adaptive, plant.parameters.gain: 0.45}
  - {name: profile, controller.kind: profile}
