import process from "node:process";
import { usageError } from "../core/errors.ts";

/** The oldest version of each runtime that passes the wire suite. */
export const OLDEST: Readonly<Record<string, string>> = { Node: "20.18.1", Deno: "2.9.5", Bun: "1.5.0" };

/** What is known to fail silently, or has never been seen to work, before which version. */
const NEEDS = {
  "a proxy": { Bun: "1.2.0" },
  "TLS": { Deno: "2.7.0", Bun: "1.5.0" },
  "HTTP/2": { Deno: "2.9.6", Bun: "1.5.0" },
  "--isolate": { Deno: OLDEST.Deno, Bun: OLDEST.Bun },
  "the client": OLDEST,
} satisfies Record<string, Record<string, string>>;

const NAME = "Deno" in globalThis ? "Deno" : "Bun" in globalThis ? "Bun" : "Node";
const VERSION = process.versions[NAME.toLowerCase()]!;

export const IS_SUPPORTED: boolean = !isOlderThan(OLDEST[NAME]);

export function isOlderThan(version: string): boolean {
  const [own, other] = [VERSION, version].map((text) => text.split(".").map((part) => parseInt(part)));
  return (own[0] - other[0] || own[1] - other[1] || own[2] - other[2]) < 0;
}

/** The version that `feature` needs, if this one is older. */
export function versionLackedFor(feature: keyof typeof NEEDS): string | undefined {
  const needed = (NEEDS[feature] as Record<string, string | undefined>)[NAME];
  return needed && isOlderThan(needed) ? needed : undefined;
}

export function requireVersionFor(feature: keyof typeof NEEDS): void {
  const needed = versionLackedFor(feature);
  if (needed) throw usageError(`${feature} needs ${NAME} ${needed} or later, and this is ${VERSION}`);
}

export function versionWarning(): string | undefined {
  return !IS_SUPPORTED
    ? `${NAME} ${VERSION} is not supported and may lose data; use ${OLDEST[NAME]} or later`
    : undefined;
}
