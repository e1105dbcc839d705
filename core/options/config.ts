import { badOption, usageError } from "../errors.ts";
import type { Network } from "../network.ts";
import { option, phrase } from "../phrase.ts";
import type { Address } from "../policy/address.ts";
import { allowList, type Policy } from "../policy/policy.ts";
import { type RangeMap, rangeSet } from "../policy/range_map.ts";
import { EVERY_PORT, LOOPBACK_RULES, parseRule } from "../policy/rule.ts";
import { RuleList } from "../policy/rule_list.ts";
import { RuleSet } from "../policy/rule_set.ts";
import type { LoginSettings } from "../outbound/login/scheme.ts";
import type { ReachOptions } from "../outbound/reach.ts";
import { Resolver } from "../outbound/resolver.ts";
import { speaksHttp, type Upstream } from "../outbound/upstream.ts";
import { quote } from "../text.ts";
import { SETTINGS, type Settings, type UserSettings } from "./settings.ts";
import { parseOptions } from "./table.ts";
import type { ProxyOptions } from "./types.ts";

/** An upstream has a lookup and a dial of its own to make before it can answer. */
const ANSWER_TIMEOUT_MS = 30_000;

export interface Limits {
  readonly open?: number;
  readonly rate?: number;
  readonly bandwidth?: number;
}

/** What applies to one user, or to everyone else. */
export interface Profile {
  readonly policy: Policy;
  readonly upstreams: readonly Upstream[];
  /** Set for a user whose settings name upstreams, which the PAC script does not replace. */
  readonly hasOwnUpstreams?: boolean;
  readonly limits?: Limits;
}

/** Options, checked and indexed. A request keeps the config it began with; a reload makes a new one. */
export interface Config {
  readonly settings: Settings;
  readonly everyone: Profile;
  readonly profiles: ReadonlyMap<string, Profile>;
  readonly passwords: ReadonlyMap<string, string>;
  readonly needsLogin: boolean;
  readonly clients?: RangeMap<true>;
  readonly balancers?: RangeMap<true>;
  readonly direct: RuleSet;
  readonly resolver: Resolver;
  readonly logins: LoginSettings;
  /** For an upstream's answer. */
  readonly answerTimeout: number;
  readonly tls?: { cert: string; key: string; clientCa?: string; http2?: boolean };
}

export function compile(options: ProxyOptions, network: Network): Config {
  const settings = parseOptions(SETTINGS, options);
  const everyone = commonProfile(settings);
  const profiles = new Map([...settings.users ?? []].map(([name, user]) => [name, userProfile(name, user, everyone)]));
  const upstreams = [everyone, ...profiles.values()].flatMap(({ upstreams }) => upstreams);
  if (!canReach(upstreams, network)) {
    throw badOption("upstream", "an https:// upstream needs a network with connectTls");
  }
  if (settings.http2 && !network.serveHttp2) throw badOption("http2", "this needs a network with serveHttp2");
  if (settings.pac && !network.loadPac) throw badOption("pac", "this needs a network with loadPac");
  if (settings.pac && "url" in settings.pac && settings.pac.url.protocol === "https:" && !network.connectTls) {
    throw badOption("pac", "an https:// URL needs a network with connectTls");
  }
  const fixed = new Map<string, Address[]>();
  for (const { name, addresses } of settings.resolve ?? []) fixed.set(name, [...fixed.get(name) ?? [], ...addresses]);
  return {
    settings,
    everyone,
    profiles,
    ...clientLogins(settings),
    clients: settings.allowClient && rangeSet(settings.allowClient),
    balancers: settings.proxyProtocol && rangeSet(settings.proxyProtocol),
    direct: new RuleSet(
      joined(settings.direct, settings.allowLoopback ? [RuleList.of(LOOPBACK_RULES.map(parseRule))] : []),
      EVERY_PORT,
    ),
    resolver: new Resolver(network, { fixed, servers: settings.dns?.length ? settings.dns : undefined }),
    logins: loginSettings(settings, { upstreams, network }),
    answerTimeout: options.connectTimeout === undefined ? ANSWER_TIMEOUT_MS : settings.connectTimeout,
    tls: tlsCredentials(settings, network),
  };
}

export function loginSettings(
  given: Pick<Settings, "upstreamAuth" | "upstreamSpn" | "upstreamUser">,
  { upstreams, network }: { upstreams: readonly Upstream[]; network: Network },
): LoginSettings {
  const { upstreamUser: user, upstreamSpn: service, upstreamAuth: scheme = user && "basic" } = given;
  if (scheme === "negotiate" && !network.negotiate) {
    throw badOption("upstreamAuth", "this needs a network with negotiate");
  }
  if (service && ["basic", "digest"].includes(scheme ?? "basic")) {
    throw usageError(phrase`${option("upstreamSpn")} goes with ${option("upstreamAuth")} negotiate, ntlm or auto`);
  }
  const needsLogin = !user && (scheme === "ntlm" || scheme === "digest");
  const nameless = needsLogin && upstreams.find((upstream) => speaksHttp(upstream) && !upstream.login);
  if (nameless) {
    throw badOption(
      "upstreamAuth",
      phrase`${scheme!} needs a login for ${nameless.label}; add ${option("upstreamUser")}`,
    );
  }
  return { scheme, service, user };
}

/** How to reach the servers that the settings name. */
export function wayOut({ resolver, settings }: Config, network: Network): Omit<ReachOptions, "signal"> {
  return { network, resolver, ca: settings.upstreamCa, localAddress: settings.localAddress };
}

export function canReach(upstreams: readonly Upstream[], network: Network): boolean {
  return network.connectTls !== undefined || upstreams.every(({ protocol }) => protocol !== "https");
}

export function profileOf(config: Config, user: string | undefined): Profile {
  return (user === undefined ? undefined : config.profiles.get(user)) ?? config.everyone;
}

function commonProfile(settings: Settings): Profile {
  const { allow, allowFile, deny, denyFile, allowPort } = settings;
  return {
    policy: {
      allow: allowList((allow ?? allowFile) && joined(allow, allowFile), allowPort),
      deny: denyLists(joined(deny, denyFile)),
      allowPort,
      allowPrivate: rangeSet(settings.allowPrivate ?? []),
      allowLoopback: settings.allowLoopback ?? false,
      report: settings.report ?? false,
    },
    upstreams: settings.upstream ?? [],
    limits: ifAny({ open: settings.maxPerClient, rate: settings.maxRate, bandwidth: settings.maxBandwidth }),
  };
}

function userProfile(name: string, user: UserSettings, { policy, upstreams, limits }: Profile): Profile {
  const open = Math.min(user.maxConnections ?? Infinity, user.maxPerClient ?? Infinity);
  const allow = (user.allow ?? user.allowFile) && joined(user.allow, user.allowFile);
  return {
    policy: {
      ...policy,
      allow: allow ? allowList(allow, policy.allowPort, name) : policy.allow,
      allowLoopback: policy.allowLoopback && !allow,
      deny: [...policy.deny, ...denyLists(joined(user.deny, user.denyFile))],
    },
    upstreams: user.upstream ?? upstreams,
    hasOwnUpstreams: user.upstream !== undefined,
    limits: ifAny({
      open: open === Infinity ? limits?.open : open,
      rate: user.maxRate ?? limits?.rate,
      bandwidth: user.maxBandwidth ?? limits?.bandwidth,
    }),
  };
}

function clientLogins({ user, users, authenticate, tlsClientCa }: Settings): Pick<Config, "passwords" | "needsLogin"> {
  const passwords = new Map<string, string>();
  for (const { username, password } of user ?? []) {
    if ([passwords.get(username), users?.get(username)?.password].some((other) => other && other !== password)) {
      throw badOption("user", `${quote(username)} has two passwords; keep one`);
    }
    passwords.set(username, password);
  }
  for (const [name, { password }] of users ?? []) {
    if (password) passwords.set(name, password);
    else if (!passwords.has(name) && !authenticate && !tlsClientCa) {
      throw badOption(`users.${name}`, "this user has no way to log in; give it a password");
    }
  }
  // An empty list of users lets nobody in, as an empty allow list allows nothing.
  const needsLogin = Boolean(user || authenticate || (tlsClientCa ? passwords.size : users));
  if (needsLogin && tlsClientCa) {
    throw badOption("tlsClientCa", "the certificate is the login, so passwords would never be checked; remove them");
  }
  return { passwords, needsLogin };
}

function tlsCredentials({ tlsCert, tlsKey, tlsClientCa, http2 }: Settings, network: Network): Config["tls"] {
  if (!tlsCert && !tlsKey && !tlsClientCa) return undefined;
  if (!tlsCert || !tlsKey) {
    throw usageError(phrase`a TLS listener needs both ${option("tlsCert")} and ${option("tlsKey")}`);
  }
  if (!network.acceptTls) throw badOption("tlsCert", "a TLS listener needs a network with acceptTls");
  return { cert: tlsCert, key: tlsKey, clientCa: tlsClientCa, http2 };
}

function joined(first: RuleList[] = [], second: RuleList[] = []): RuleList[] {
  return first.concat(second);
}

function denyLists(lists: RuleList[]): RuleSet[] {
  return lists.length > 0 ? [new RuleSet(lists, EVERY_PORT)] : [];
}

function ifAny(limits: Limits): Limits | undefined {
  return limits.open || limits.rate || limits.bandwidth ? limits : undefined;
}
