// The optional peer dependencies, which are loaded only when a setting needs them.

import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";

/** A `require` that can find this package. Throws if it is not installed beside Underpass. */
export function requirerOf(name: string): NodeJS.Require {
  // Code from JSR is in no folder of the user's.
  const require = createRequire(import.meta.url.startsWith("file:") ? import.meta.url : `${process.cwd()}/`);
  // Bun would download a package that it does not find.
  if ("Bun" in globalThis && !require.resolve.paths(name)?.some((folder) => existsSync(`${folder}/${name}`))) {
    throw new Error(`Cannot find module '${name}'`);
  }
  return require;
}
