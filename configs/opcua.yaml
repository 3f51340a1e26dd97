# Eight penicillin reactors over encrypted OPC UA, at an hour a second. In two terminals:
#   dctmpc serve opcua.yaml
#   dctmpc run opcua.yaml --out results/opcua
name: opcua
process: penicillin
controller: {adapt: true}
plant:
  kind: opcua
  url: opc.tcp://127.0.0.1:4840
  certificate: certificates/controller.der  # `serve` makes these if they are missing
  private_key: certificates/controller-key.pem
  server_certificate: certificates/simulator.der
  step_seconds: 1  # 3600 on real equipment
  safe: {u: 0}
measurement:
  bound: {X: 0.005, S: 0.002, P: 0.002, V: 0.002}
variants:
  table: reactors.csv  # each reactor's nodes, and the true parameters that `serve` simulates
