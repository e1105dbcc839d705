// Under `run`, the proxies that the command would have used become the upstreams.

import { listOf } from "../../../core/options/values.ts";
import { EVERY_PORT, hasPort, parsePorts, parseRule, parseRules, type Rule } from "../../../core/policy/rule.ts";
import { RuleList } from "../../../core/policy/rule_list.ts";
import { RuleSet } from "../../../core/policy/rule_set.ts";
import { authority, parseTarget, type Target } from "../../../core/policy/target.ts";
import { quote } from "../../../core/text.ts";
import type { ServeOptions } from "../../../mod.ts";
import { say } from "../../output/streams.ts";
import { fitsWildcards, httpsProxy, proxyIn, variable } from "../../system/variables.ts";

type Matcher = (target: Target) => boolean;

/**
 * Gives the hook that routes each request as curl would have, or nothing if the settings choose their own upstreams.
 */
export function inheritedRoute({ upstream, pac, direct = [], users }: ServeOptions): ServeOptions["decide"] {
  if (upstream !== undefined || pac !== undefined) return undefined;
  const forHttps = httpsProxy();
  // curl never reads HTTP_PROXY, which a CGI request can set. Most other programs do, and must not go direct now.
  const forHttp = proxyIn("http_proxy", "all_proxy", "ALL_PROXY", ...variable("REQUEST_METHOD") ? [] : ["HTTP_PROXY"]);
  if (!forHttp && !forHttps) return undefined;

  const exceptions = (variable("no_proxy") || variable("NO_PROXY") || "").split(/[\s,;|]+/).filter(Boolean);
  const matchers = exceptions.flatMap(exception);
  let ownRules: Matcher | undefined;
  return ({ method, host, port, user }) => {
    if (user !== undefined && users?.[user]?.upstream !== undefined) return undefined;
    // Read only now, when the proxy has checked them and worded any complaint.
    ownRules ??= byRules((listOf(direct) as string[]).flatMap(parseRules));
    const target = parseTarget(authority({ host, port }));
    if (ownRules(target) || matchers.some((matches) => matches(target))) return undefined;
    // Some clients tunnel http:// URLs too.
    return { upstream: method !== "CONNECT" ? forHttp : port === 80 && forHttp || forHttps };
  };
}

/** One entry of NO_PROXY. A name stands for its subdomains too, and Windows and Java also take `<local>` and `*`. */
function exception(entry: string): Matcher[] {
  if (/^<local>$/i.test(entry)) return [({ host, address }) => !address && !host.includes(".")];
  try {
    const [, pattern, ports = "*"] = /^(?=.*\*)([\w.*-]{2,253})(?::(\d+))?$/.exec(entry) ?? [];
    if (pattern && !/^\*\.[^*]+$/.test(pattern)) return [byWildcards(pattern.toLowerCase(), ports)];
    const isBareName = parseRule(entry).scope === "exact" && !entry.includes("/");
    return [byRules([parseRule(isBareName ? `.${entry}` : entry)])];
  } catch {
    say(`${quote(entry)} in NO_PROXY is not a host or a range, so it is left out`);
    return [];
  }
}

function byRules(rules: Rule[]): Matcher {
  const set = new RuleSet([RuleList.of(rules)], EVERY_PORT);
  return (target) => set.match(target) !== undefined;
}

/** `127.*` means addresses, and not a name like `127.evil.example`. */
function byWildcards(pattern: string, portsText: string): Matcher {
  const ports = parsePorts(portsText);
  const isForAddresses = /^\d[\d.*]*$/.test(pattern);
  return ({ host, address, port }) =>
    Boolean(address || !isForAddresses) && hasPort(ports, port) && fitsWildcards(host, pattern);
}
