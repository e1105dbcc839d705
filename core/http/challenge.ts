import type { Field } from "./field_line.ts";
import { fieldValue } from "./head.ts";

const MAX_CHALLENGES = 16;

/** One way to authenticate that a server offers (RFC 9110 §11.3). */
export interface Challenge {
  /** As the server spelt it. */
  readonly scheme: string;
  readonly token?: string;
  /** By their names in lower case, without quotes. */
  readonly parameters: Map<string, string>;
}

/** Commas separate both challenges and their parameters, so it is the "=" after a name that tells them apart. */
export function challengesIn(fields: readonly Field[], name: "proxy-authenticate" | "www-authenticate"): Challenge[] {
  const challenges: Challenge[] = [];
  for (const [item] of (fieldValue(fields, name) ?? "").matchAll(/(?:"(?:[^"\\]|\\.)*"?|[^,"]+)+/g)) {
    const [, scheme, rest = scheme ? "" : item.trim()] = /^([\w-]{1,20})(?: +([^= ].*))?$/.exec(item.trim()) ?? [];
    const token = scheme && /^[\w.~+/-]+=*$/.test(rest) ? rest : undefined;
    if (scheme && challenges.push({ scheme, token, parameters: new Map() }) > MAX_CHALLENGES) break;
    const [, key, quoted, bare] = !token && /^([\w-]+) *= *(?:"((?:[^"\\]|\\.)*)"|(\S+))$/.exec(rest) || [];
    if (key) challenges.at(-1)?.parameters.set(key.toLowerCase(), bare ?? quoted.replace(/\\(.)/g, "$1"));
  }
  return challenges.slice(0, MAX_CHALLENGES);
}

export function ofScheme(challenges: readonly Challenge[], name: string): Challenge[] {
  return challenges.filter(({ scheme }) => scheme.toLowerCase() === name);
}
