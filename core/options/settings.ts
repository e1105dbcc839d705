// The one table of settings. Options, flags, --help, environment variables and config keys all come from it.

import { type Login, loginOf } from "../http/basic.ts";
import { parseRuleFile, toEnd } from "../policy/lists/reader.ts";
import { parseRules } from "../policy/rule.ts";
import { RuleList } from "../policy/rule_list.ts";
import { type LoginSettings, SCHEME_NAMES } from "../outbound/login/scheme.ts";
import type { PacSource } from "../outbound/pac/pac.ts";
import { parseListedUpstream } from "../outbound/upstream.ts";
import { entriesOf, many, naming, type Parsed, parseOptions, type Setting } from "./table.ts";
import type { ProxyOptions, ServeOptions, UserOptions } from "./types.ts";
import * as read from "./values.ts";

const rules = { value: "RULE", many: true, parse: ruleLists };
const ruleFiles = {
  value: "FILE",
  isFile: true,
  ...many((value) => value instanceof RuleList ? value : parseRuleFile(read.file(value))),
};
const ranges = { value: "CIDR", ...many(read.ranges) };
const ports = { value: "PORTS", many: true, parse: read.ports };
const certificate = { value: "FILE", isFile: true, parse: (value: unknown) => read.pem(value, "CERTIFICATE") };
const privateKey = { value: "FILE", isFile: true, parse: (value: unknown) => read.pem(value, "PRIVATE KEY") };
const upstreams = { value: "URL", ...many((value) => parseListedUpstream(read.url(value))) };
const endpoint = { value: "[HOST:]PORT", parse: read.endpoint };
const time = { value: "TIME", parse: read.duration };
const count = { value: "N", parse: read.count };
const toggle = { parse: read.boolean };

export const LISTENING = {
  listen: { ...endpoint, default: "127.0.0.1:3128", help: "Where to listen" },
  port: { ...endpoint, value: "PORT", help: "Short for --listen with a port alone" },
  admin: { ...endpoint, help: "Serve /metrics, /healthz, /tunnels and a status page here" },
  reusePort: { ...toggle, help: "Share the port with other instances" },
} satisfies Record<Exclude<keyof ServeOptions, keyof ProxyOptions>, Setting>;

const RULES = {
  allow: { ...rules, help: "Allow only these (default: any public host)" },
  deny: { ...rules, help: "Refuse these; deny wins" },
  allowFile: { ...ruleFiles, help: "Allow rules, one on a line" },
  denyFile: { ...ruleFiles, help: "Deny rules, one on a line, or a hosts file" },
  allowPort: { ...ports, default: "80,443,563", help: "Ports for allow rules that name none" },
  allowPrivate: { ...ranges, help: "Let tunnels reach this private range" },
  allowLoopback: { ...toggle, help: "Also allow every port of localhost, 127.0.0.0/8 and ::1" },
  report: { ...toggle, help: "Let through what only the allow list refuses, and mark it" },
  requireTls: { ...ports, help: "On these ports, require a TLS hello for the target's name" },
  revokeOnReload: { ...toggle, help: "At a reload, reset the open tunnels that would now be refused" },
};

const CLIENTS = {
  allowClient: { ...ranges, help: "Serve only clients from this range" },
  user: { value: "NAME:PASSWORD", ...many(read.credentials), help: "Require a login" },
  users: { parse: parseUsers },
  authKeepAlive: { ...toggle, help: "Keep the connection open after a 407" },
  socks: { ...toggle, help: "Also take SOCKS5, on the same port" },
  http2: { ...toggle, help: "Also take HTTP/2, on the same port" },
  tlsCert: { ...certificate, help: "Listen with TLS, with this certificate" },
  tlsKey: { ...privateKey, help: "The certificate's key" },
  tlsClientCa: { ...certificate, help: "Require a client certificate from this CA" },
  proxyProtocol: { ...ranges, help: "Expect a PROXY header from these balancers" },
};

const ROUTING = {
  upstream: { ...upstreams, help: "Go through this http, https or socks proxy, or direct://; the next if it is dead" },
  pac: {
    value: "URL|FILE",
    isFile: true,
    mayBeUrl: true,
    parse: pacSource,
    help: "Let this PAC script choose the upstreams",
  },
  direct: { ...rules, help: "Bypass the upstream for these" },
  upstreamAuth: { value: "SCHEME", parse: scheme, help: "Log in to it with auto, negotiate, ntlm, digest or basic" },
  upstreamUser: {
    value: "NAME[:PASSWORD]",
    parse: upstreamLogin,
    help: "The login, if its URL has none; a name alone asks",
  },
  upstreamSpn: { value: "NAME", parse: serviceName, help: "Its Kerberos name (default: HTTP/ITS_HOST)" },
  upstreamCa: { ...certificate, help: "Verify an https upstream with this CA" },
  localAddress: { value: "IP", parse: read.address, help: "Dial from this address" },
  noVia: { ...toggle, help: "Add no Via header (loops then go undetected)" },
  resolve: { value: "NAME=IP[,IP]", ...many(read.fixedAnswer), help: "Answer this name without a lookup" },
  dns: { value: "IP[:PORT]", ...many(read.dnsServers), help: "Ask this DNS server, not the system" },
};

const LIMITS = {
  headTimeout: { ...time, default: "10s", help: "To send a request head" },
  connectTimeout: { ...time, default: "10s", help: "For each of login check, lookup and dial" },
  idleTimeout: { ...time, default: "15m", help: "Without a byte in either direction" },
  halfCloseTimeout: { ...time, default: "60s", help: "The same, once one side has finished" },
  grace: { ...time, default: "30s", help: "For tunnels to finish at shutdown" },
  maxConnections: { ...count, default: "10000", help: "Connections at once" },
  maxPerClient: { ...count, help: "Requests at once for one client (the user, else the address)" },
  maxRate: { value: "N", parse: read.rate, help: "Requests a second for one client" },
  maxBandwidth: { value: "SIZE", parse: read.size, help: "Bytes a second for one client, like 10MB" },
};

const HOOKS = {
  authenticate: { parse: read.hook<NonNullable<ProxyOptions["authenticate"]>> },
  decide: { parse: read.hook<NonNullable<ProxyOptions["decide"]>> },
  onRecord: { parse: read.hook<NonNullable<ProxyOptions["onRecord"]>> },
};

export const USER_SETTINGS = {
  password: { parse: read.password },
  allow: rules,
  deny: rules,
  allowFile: ruleFiles,
  denyFile: ruleFiles,
  upstream: upstreams,
  maxConnections: count,
  maxPerClient: LIMITS.maxPerClient,
  maxRate: LIMITS.maxRate,
  maxBandwidth: LIMITS.maxBandwidth,
} satisfies Record<keyof UserOptions, Setting>;

/** Everything but the hooks, under the headings of `--help`. */
export const GROUPS = { Listening: LISTENING, Rules: RULES, Clients: CLIENTS, Routing: ROUTING, Limits: LIMITS };

export const SETTINGS = { ...RULES, ...CLIENTS, ...ROUTING, ...LIMITS, ...HOOKS } satisfies Record<
  keyof ProxyOptions,
  Setting
>;

export type Settings = Parsed<typeof SETTINGS>;
export type UserSettings = Parsed<typeof USER_SETTINGS>;

/** Rules as they stand in a config file. */
export class WrittenRules {
  readonly text: string;
  readonly file: string;
  readonly line: number;

  constructor(text: string, { file, line }: { file: string; line: number }) {
    this.text = text;
    this.file = file;
    this.line = line;
  }

  toString(): string {
    return this.text;
  }
}

/** One list for each file that the rules come from. */
function ruleLists(value: unknown): RuleList[] {
  const lists = new Map<string | undefined, RuleList>();
  for (const item of read.listOf(value)) {
    const { text, file, line } = item instanceof WrittenRules
      ? item
      : { text: read.text(item), file: undefined, line: 0 };
    if (!lists.has(file)) lists.set(file, new RuleList(file));
    for (const rule of parseRules(text)) lists.get(file)!.add(rule, line);
  }
  return [...lists.values()].map((list) => (toEnd(list.finish()), list));
}

function scheme(value: unknown): LoginSettings["scheme"] {
  const found = (["auto", ...SCHEME_NAMES] as const).find((name) => name === read.text(value).toLowerCase());
  if (!found) throw read.isNot(value, "auto, negotiate, ntlm, digest or basic");
  return found;
}

function pacSource(value: unknown): PacSource {
  if (typeof value !== "string" && !(value instanceof URL)) return read.file(value);
  const url = URL.canParse(String(value)) ? new URL(value) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw read.isNot(String(value), "an http:// or https:// URL without a login");
  }
  // A query may hold a token.
  return { name: url.origin + url.pathname, url };
}

function upstreamLogin(value: unknown): Login {
  return loginOf(read.credentials(value));
}

function serviceName(value: unknown): string {
  const name = read.text(value).replace(/^(\w+)@/, "$1/");
  if (!/^\w+\/[\w.:@-]{1,500}$/.test(name)) throw read.isNot(value, "a service's name like HTTP/proxy.example");
  return name;
}

function parseUsers(value: unknown): Map<string, UserSettings> {
  return new Map(entriesOf(value).map(([name, user]) => [name, naming(name, () => parseOptions(USER_SETTINGS, user))]));
}
