import process from "node:process";
import { fileURLToPath, URL } from "node:url";

export interface OwnProgram {
  runtime: string;
  /** A path, or a URL if it is no file. */
  script: string;
  /** Set if it runs from its source, which is then in this directory. */
  root?: string;
}

export function ownProgram(): OwnProgram {
  const isSource = import.meta.url.endsWith(".ts");
  const url = new URL(isSource ? "../main.ts" : "", import.meta.url);
  if (url.protocol !== "file:") return { runtime: process.execPath, script: url.href };
  const root = isSource ? fileURLToPath(new URL("..", url)) : undefined;
  return { runtime: process.execPath, script: fileURLToPath(url), root };
}

/** The words that start this program again. */
export function ownCommand(denoPermissions: string[], { runtime, script } = ownProgram()): string[] {
  const flags = "Deno" in globalThis ? ["run", "--quiet", "--no-lock", ...denoPermissions] : [];
  return [runtime, ...flags, script];
}
