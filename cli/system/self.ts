import process from "node:process";
import { fileURLToPath, URL } from "node:url";

/** The words that start this program again, from its source or as the one file. */
export function ownCommand(denoPermissions: string[]): string[] {
  const url = new URL(import.meta.url.endsWith(".ts") ? "../main.ts" : "", import.meta.url);
  const script = url.protocol === "file:" ? fileURLToPath(url) : url.href;
  const flags = "Deno" in globalThis ? ["run", "--quiet", "--no-lock", ...denoPermissions] : [];
  return [process.execPath, ...flags, script];
}
