// The rules for dependency-cruiser: no import goes round in a circle or points up. Imports of types count too.

/** From the top down. A part may import only what stands below it, and those on one line not each other. */
const LAYERS = [
  ["cli/main"],
  ["cli/commands/"],
  ["cli/isolate/outside/", "cli/isolate/inside/"],
  ["cli/isolate/helper_protocol"],
  ["cli/isolate/redirect"],
  ["cli/settings/"],
  ["cli/system/child"],
  ["cli/passwords/", "cli/output/"],
  ["cli/system/(?!child)"],
  ["[^/]+$"],
  ["library/"],
  ["adapters/current"],
  ["adapters/node/", "adapters/deno/", "adapters/bun/"],
  ["adapters/(?!node/|deno/|bun/|current)"],
  ["core/mod"],
  ["core/proxy", "core/admin/"],
  ["core/server/"],
  ["core/inbound/"],
  ["core/pipeline/", "core/connect"],
  ["core/options/"],
  ["core/outbound/"],
  ["core/http/"],
  ["core/policy/"],
  ["core/io/"],
  ["core/(?:network|errors|phrase|text|bytes|bounded|linked_set)"],
];

const upwards = LAYERS.flatMap((layer, index) =>
  layer.map((part) => ({ part, above: LAYERS.slice(0, index + 1).flat().filter((other) => other !== part) }))
).filter(({ above }) => above.length > 0).map(({ part, above }) => ({
  name: "points-up",
  severity: "error",
  from: { path: `^${part}` },
  to: { path: above.map((other) => `^${other}`), dependencyTypesNot: ["core"] },
}));

export default {
  forbidden: [
    { name: "circle", severity: "error", from: {}, to: { circular: true } },
    ...upwards,
  ],
  options: { parser: "swc", includeOnly: "^(?:(?:core|adapters|library|cli)/|\\w+\\.ts$)" },
};
