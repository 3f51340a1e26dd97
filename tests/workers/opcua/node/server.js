// A basin behind node-opcua, with Float nodes and encryption only: node server.js PORT FOLDER
// It trusts the certificates in FOLDER/pki/trusted/certs, and prints one JSON line for each event.
const path = require("node:path");
const opcua = require("node-opcua");

const [port, folder] = [Number(process.argv[2]), process.argv[3]];
const say = (event) => console.log(JSON.stringify(event));

async function main() {
  const server = new opcua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [opcua.MessageSecurityMode.SignAndEncrypt],
    securityPolicies: [opcua.SecurityPolicy.Basic256Sha256],
    serverCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, "pki") }),
    userCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, "users") }),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:basin");
  const float = (value) => new opcua.Variant({ dataType: opcua.DataType.Float, value });
  const variable = (name, rest) =>
    namespace.addVariable({ organizedBy: space.rootFolder.objects, browseName: name, nodeId: `s=${name}`, dataType: "Float", ...rest });

  let [level, pump] = [2, 0];
  const sensor = variable("level", { accessLevel: "CurrentRead", userAccessLevel: "CurrentRead" });
  setInterval(() => sensor.setValueFromSource(float(level)), 20);
  variable("pump", {
    minimumSamplingInterval: 100,
    value: {
      get: () => float(pump),
      set: (variant) => {
        pump = variant.value;
        level = 9 * pump + (level - 9 * pump) * Math.exp(-0.05); // one step at a gain of 0.45
        say({ pump });
        return opcua.StatusCodes.Good;
      },
    },
  });
  await server.start();
  say({ certificate: server.certificateFile });
}

main().catch((error) => {
  say({ error: String(error) });
  process.exit(1);
});
