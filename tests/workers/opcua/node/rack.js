// Three basins in arrays behind node-opcua, which takes one node in a request and two sessions: node rack.js PORT FOLDER
// It prints one JSON line once it listens.
const path = require("node:path");
const opcua = require("node-opcua");

const [port, folder] = [Number(process.argv[2]), process.argv[3]];
const { Array: list, Matrix: matrix } = opcua.VariantArrayType;

async function main() {
  const server = new opcua.OPCUAServer({
    port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    securityModes: [opcua.MessageSecurityMode.None],
    securityPolicies: [opcua.SecurityPolicy.None],
    serverCapabilities: { maxSessions: 2, operationLimits: { maxNodesPerRead: 1, maxNodesPerWrite: 1 } },
    serverCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, "pki") }),
    userCertificateManager: new opcua.OPCUACertificateManager({ rootFolder: path.join(folder, "users") }),
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:rack");
  const variable = (name, dataType, rest) =>
    namespace.addVariable({ organizedBy: space.rootFolder.objects, browseName: name, nodeId: `s=${name}`, dataType, ...rest });

  const changed = new Date(Date.now() - 3600e3);
  variable("level", "Float", { valueRank: 1 }).setValueFromSource(
    { dataType: "Float", arrayType: list, value: [2, 3, 4] },
    opcua.StatusCodes.Good,
    changed,
  );
  variable("pump", "Float", { valueRank: 1 }).setValueFromSource({ dataType: "Float", arrayType: list, value: [0.25, 0.5, 0.75] });
  variable("salt", "Double", { valueRank: 2, arrayDimensions: [2, 2] }).setValueFromSource({
    dataType: "Double",
    arrayType: matrix,
    dimensions: [2, 2],
    value: [1, 2, 3, 4],
  });
  variable("acid", "Number"); // with no value yet
  await server.start();
  console.log(JSON.stringify({ port }));
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
