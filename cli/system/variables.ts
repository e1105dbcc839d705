import process from "node:process";
import { isPermitted } from "../../adapters/permissions.ts";
import { naming } from "../../core/options/table.ts";
import { parseUpstream } from "../../core/route/upstream.ts";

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
