// Writes dist/: the one-file CLI, and the library with its type declarations.

import { execFileSync } from "node:child_process";
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import process from "node:process";
import { build, type Plugin } from "esbuild";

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
  return `${name} ${version}\n\n${readFileSync(`${folder}/${file}`, "utf8").trim().replaceAll("*/", "* /")}`;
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
  const bundled = new Set(
    Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
  );
  const notices = [".", ...bundled].map(licenceOf).join("\n\n---\n\n");
  writeFileSync("dist/underpass.js", `#!/usr/bin/env node\n/*!\n${notices}\n*/\n${outputFiles[0].text}`);
  chmodSync("dist/underpass.js", 0o755);
  writeFileSync("dist/underpass.d.ts", "export {};\n");
}

async function buildLibrary(): Promise<void> {
  // Shared chunks give every entry point the same ProxyError class.
  await build({ ...COMMON, entryPoints: LIBRARY_ENTRIES, outdir: "dist/lib", splitting: true, packages: "external" });
  execFileSync(process.execPath, ["node_modules/typescript/bin/tsc", "-p", "scripts/tsconfig.types.json"], {
    stdio: "inherit",
  });
  // `await using` needs this library of types, and JSR allows no such line in the source.
  const path = "dist/lib/core/proxy.d.ts";
  writeFileSync(path, `/// <reference lib="esnext.disposable" />\n${readFileSync(path, "utf8")}`);
}

rmSync("dist", { recursive: true, force: true });
await buildLibrary();
await buildCli();
