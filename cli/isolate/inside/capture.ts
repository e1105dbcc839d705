// Has the kernel send every TCP connection to our listeners, or finds out why it cannot.

import { existsSync, readFileSync } from "node:fs";
import { messageOf } from "../../../core/errors.ts";
import type { Capture, Programs } from "../helper_protocol.ts";
import { type Family, OWN_ADDRESSES } from "../redirect.ts";
import { execute } from "./execute.ts";
import { FAMILIES, rulesFor } from "./ruleset.ts";

const PACKAGES = { nft: "nftables", ip: "iproute2", setpriv: "util-linux" };

const ROUTES = {
  // From a loopback address, a port that was just closed can be used again at once.
  4: ["route", "add", "default", "dev", "lo", "src", "127.0.0.1"],
  6: ["-6", "route", "add", "local", "::/0", "dev", "lo", "src", "::1"],
};

export function capture(programs: Programs): Capture {
  const { nft, ip, setpriv } = programs;
  const families: Family[] = [];
  const wanted: Family[] = hasIpv6() ? [4, 6] : [4];
  // Without setpriv the helper is given no right to do this, as the command would have that too.
  if (ip && setpriv) { for (const family of wanted) addOwnAddress(ip, family); }
  if (!nft || !ip || !setpriv) {
    const missing = Object.entries(PACKAGES).flatMap(([name, from]) => programs[name as keyof Programs] ? [] : [from]);
    return { families, problem: `install ${missing.join(" and ")}` };
  }
  for (const family of wanted) {
    const problem = failureOf(nft, [rulesFor(family)]);
    if (problem) return { families, problem: `${remedyFor(nft, family)} (${problem})` };
    const noRoute = failureOf(ip, ROUTES[family]);
    if (noRoute) return { families, problem: `install an iproute2 that can add a route (${noRoute})` };
    families.push(family);
  }
  return { families };
}

/** A resolver that is given AI_ADDRCONFIG drops each family that has only loopback, even for `localhost`. */
function addOwnAddress(ip: string, family: Family): void {
  failureOf(ip, ["address", "add", OWN_ADDRESSES[family], "dev", "lo", ...family === 6 ? ["nodad"] : []]);
}

/** Tries what the rules need one step at a time. The first step to fail is the cause. */
function remedyFor(nft: string, family: Family): string {
  const { ip, type, loopback } = FAMILIES[family];
  const check = (body: string): string[] => ["--check", `table ${ip} probe {\n${body}\n}`];
  const load = "load the kernel's modules with: sudo modprobe -a";
  const steps: [args: string[], remedy: string][] = [
    [["--version"], "install nftables again, as its nft does not run"],
    [check(""), `${load} nf_tables`],
    [
      check(`chain c { type nat hook output priority 0; ct status dnat tcp dport 1 dnat to ${loopback}:1; }`),
      `${load} nft_chain_nat nft_nat nft_ct`,
    ],
    [
      check(`set s { type ${type}; size 1; flags dynamic; }\nchain c { add @s { ${ip} daddr counter } reject; }`),
      `${load} nft_counter nft_reject_ipv${family}`,
    ],
  ];
  return steps.find(([args]) => failureOf(nft, args))?.[1] ??
    `install an nftables from 0.9.8 to 1.1.3, as ${execute(nft, ["--version"]).trim()} does not take the rules`;
}

function failureOf(program: string, args: string[]): string | undefined {
  try {
    execute(program, args);
  } catch (error) {
    return messageOf(error);
  }
}

function hasIpv6(): boolean {
  return existsSync("/proc/net/if_inet6") && readFileSync("/proc/net/if_inet6", "utf8") !== "";
}
