// Bun loads the working directory's .env files by itself. They are the project's, and must neither steer Underpass nor
// reach the command, as they do not on Node and Deno.

import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";
import { messageOf, usageError } from "../../core/errors.ts";

const FILES = ["", ".development", ".production", ".test"].flatMap((mode) => [`.env${mode}`, `.env${mode}.local`]);
const C_LIBRARIES: Record<string, string | undefined> = { darwin: "libSystem.B.dylib", win32: "ucrtbase.dll" };

/**
 * Bun does not tell the C library of what it has loaded, so that knows which variables the process was started with.
 */
export function forgetBunDotenv(): void {
  if (!("Bun" in globalThis) || !FILES.some((name) => existsSync(name))) return;
  if (process.execArgv.some((word) => /^--(?:no-)?env-file\b/.test(word))) return;
  try {
    const { dlopen } = createRequire(import.meta.url)("bun:ffi");
    const { symbols } = dlopen(C_LIBRARIES[process.platform] ?? "libc.so.6", {
      getenv: { args: ["ptr"], returns: "ptr" },
    });
    for (const name of Object.keys(process.env)) {
      if (!symbols.getenv(Buffer.from(`${name}\0`))) delete process.env[name];
    }
  } catch (cause) {
    throw usageError(`Bun has loaded a .env file; start Underpass with bun --no-env-file (${messageOf(cause)})`, cause);
  }
}
