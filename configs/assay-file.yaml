# A penicillin reactor over OPC UA whose volume alone is online, at an hour a second. In two terminals:
#   dctmpc serve assay-file.yaml
#   dctmpc run assay-file.yaml --out results/assay-file
name: assay-file
process: penicillin
controller: {adapt: true}
plant:
  kind: opcua
  url: opc.tcp://127.0.0.1:4840
  certificate: certificates/controller.der  # `serve` makes these if they are missing
  private_key: certificates/controller-key.pem
  server_certificate: certificates/simulator.der
  step_seconds: 1  # 3600 on real equipment
  nodes: {V: "ns=2;s=V", u: "ns=2;s=feed"}
  safe: {u: 0}
  assays:  # `serve` adds the rows that a laboratory would
    file: laboratory-results.csv
    time: drawn (h)
    columns: {X: biomass, S: {column: glucose mg/L, scale: 0.001}}
  parameters: {Y_xs: 0.45, S_i: 205}  # what `serve` simulates
measurement:
  bound: {X: 0.01, S: 0.005, V: 0.005}
  relative: {X: 0.05, S: 0.05}
  every: {X: 2, S: 2}
  delay: {X: 1, S: 1}
  unmeasured: [P]
