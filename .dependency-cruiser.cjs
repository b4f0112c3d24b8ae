// Imports point down this list only.
const layers = [
  ["cli"],
  ["sdk"],
  ["server"],
  ["control"],
  ["state"],
  ["providers"],
  ["agent", "worker"],
  ["data"],
  ["sync", "storage", "frameworks", "plan", "search"],
  ["protocol"],
  ["task"],
  ["base"],
];
const folders = (names) => `^src/(${names.join("|")})/`;

module.exports = {
  forbidden: [
    ...layers.slice(1).map((layer, index) => ({
      name: `${layer[0]}-imports-upward`,
      severity: "error",
      from: { path: folders(layer) },
      to: { path: folders(layers.slice(0, index + 1).flat()) },
    })),
    {
      name: "front-ends-use-only-the-sdk",
      severity: "error",
      from: { path: folders(["cli"]) },
      to: { path: "^src/", pathNot: "^src/(cli/|sdk/(index|internal)\\.ts)" },
    },
    {
      name: "clients-are-thin",
      severity: "error",
      from: { path: folders(["sdk"]) },
      to: { path: folders(["server", "control", "state", "providers", "agent"]) },
    },
    {
      name: "only-the-list-names-a-provider",
      severity: "error",
      from: { pathNot: "^src/providers/" },
      to: { path: "^src/providers/[^/]+/" },
    },
    {
      name: "no-cycles",
      severity: "error",
      from: {},
      to: { circular: true, viaOnly: { dependencyTypesNot: ["type-only"] } },
    },
  ],
  options: {
    doNotFollow: { path: "node_modules" },
    exclude: { path: "\\.test\\.ts$" },
    tsPreCompilationDeps: true,
    tsConfig: { fileName: "tsconfig.json" },
  },
};
