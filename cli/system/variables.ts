import process from "node:process";
import { isPermitted } from "../../adapters/permissions.ts";
import { naming } from "../../core/options/table.ts";
import { parseUpstream } from "../../core/outbound/upstream.ts";

export function variable(name: string): string | undefined {
  return isPermitted({ name: "env", variable: name }) ? process.env[name] : undefined;
}

/** The URL in the first of these variables that is set. A bad one is an error that names it. */
export function proxyIn(...names: string[]): string | undefined {
  const name = names.find((candidate) => variable(candidate));
  if (name) naming(name, () => parseUpstream(variable(name)!));
  return name && variable(name);
}

/** The proxy for tunnels, in curl's order. */
export function httpsProxy(): string | undefined {
  return proxyIn("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY");
}

/** Whether one of these names, in which `*` stands for any text, fits `name` in any letter case. */
export function isAmong(name: string, patterns: readonly string[] = []): boolean {
  return patterns.some((pattern) => fitsWildcards(name.toLowerCase(), pattern.toLowerCase()));
}

export function without<Value>(variables: Record<string, Value>, patterns?: readonly string[]): Record<string, Value> {
  return Object.fromEntries(Object.entries(variables).filter(([name]) => !isAmong(name, patterns)));
}

export function fitsWildcards(text: string, pattern: string): boolean {
  const [first, ...others] = pattern.split("*");
  const last = others.pop();
  if (last === undefined || !text.startsWith(first)) return text === pattern;
  let offset = first.length;
  for (const part of others) {
    const found = text.indexOf(part, offset);
    if (found < 0) return false;
    offset = found + part.length;
  }
  return text.slice(offset).endsWith(last);
}
