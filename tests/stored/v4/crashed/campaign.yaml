name: vat
process: "processes/440f1958a670fec2d3f2.process.json"
tracking: {enabled: false}
controller: {horizon: 4}
record: {plan_every: 2}
variants:
  list:
  - {name: keeping}
  - {name: late, measurement.relative.level: 0.01, measurement.delay.level: 1}
