name: vat
process: processes/6cbef2e3c60bcc6ba2ad.process.json
tracking: {enabled: false}
controller: {horizon: 4}
record: {plan_every: 2}
disturbance:
  bound: {level: 0.01}
variants:
  list:
  - {name: finished}
  - {name: running}
  - {name: pending}
