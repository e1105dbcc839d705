// Writes dist/: the one-file CLI, and the library with its type declarations.

import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import process from "node:process";
import { build, type Metafile, type Plugin } from "esbuild";

const LIBRARY_ENTRIES = ["mod.ts", "core/mod.ts", "node.ts", "deno.ts", "bun.ts", "client.ts"];
const COMMON = { bundle: true, format: "esm", platform: "node", target: "node20", logLevel: "warning" } as const;

/** An ES module has no `require`, and Deno knows built-in modules only by their prefixed names. */
const importBuiltIns: Plugin = {
  name: "import built-in modules",
  setup(bundler) {
    bundler.onResolve({ filter: /^[\w:/]+$/ }, ({ path, kind }) => {
      if (!isBuiltin(path)) return undefined;
      const prefixed = path.replace(/^(?:node:)?/, "node:");
      return kind === "require-call" ? { path: prefixed, namespace: "required" } : { path: prefixed, external: true };
    });
    bundler.onLoad({ filter: /./, namespace: "required" }, ({ path }) => ({ contents: `export * from "${path}";` }));
  },
};

function licenceOf(folder: string): string {
  const { name, version } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
  // One character beyond Latin-1 has V8 hold the whole file at two bytes for each.
  const text = readFileSync(`${folder}/${file}`, "utf8").trim().replace(/[“”]/g, '"');
  return `${name} ${version}\n\n${text.replaceAll("*/", "* /")}`;
}

function licencesIn({ inputs }: Metafile): string {
  const bundled = new Set(
    Object.keys(inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
  );
  return [".", ...bundled].map(licenceOf).join("\n\n---\n\n");
}

function rewrite(path: string, change: (text: string) => string): void {
  writeFileSync(path, change(readFileSync(path, "utf8")));
}

async function buildCli(): Promise<void> {
  const { outputFiles, metafile } = await build({
    ...COMMON,
    entryPoints: ["cli/main.ts"],
    plugins: [importBuiltIns],
    legalComments: "none",
    metafile: true,
    write: false,
  });
  writeFileSync("dist/underpass.js", `#!/usr/bin/env node\n/*!\n${licencesIn(metafile)}\n*/\n${outputFiles[0].text}`);
  chmodSync("dist/underpass.js", 0o755);
  writeFileSync("dist/underpass.d.ts", "export {};\n");
}

async function buildLibrary(): Promise<void> {
  // Shared chunks give every entry point the same ProxyError class.
  const { metafile } = await build({
    ...COMMON,
    entryPoints: LIBRARY_ENTRIES,
    outdir: "dist/lib",
    splitting: true,
    // dns-packet is built in, as its `require` of a built-in module would fail in a user's own ES bundle.
    external: ["ipaddr.js", "undici"],
    plugins: [importBuiltIns],
    metafile: true,
  });
  writeFileSync("dist/lib/LICENSES.txt", `${licencesIn(metafile)}\n`);
  execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "scripts/tsconfig.types.json"], {
    stdio: "inherit",
  });
  // `await using` needs this library of types, and JSR allows no such line in the source.
  rewrite("dist/lib/core/proxy.d.ts", (text) => `/// <reference lib="esnext.disposable" />\n${text}`);
  // In a project without Node's types, what comes from them is `any`: the client's agent and socket, for one.
  const ifPresent = (text: string): string => text.replace(/^.*"node[:"]/gm, "// @ts-ignore\n$&");
  rewrite("dist/lib/library/client/types.d.ts", (text) => ifPresent(`/// <reference types="node" />\n${text}`));
  rewrite("dist/lib/adapters/runtime.d.ts", ifPresent);
}

rmSync("dist", { recursive: true, force: true });
await buildLibrary();
await buildCli();
