import { type Findings, ignore, ProxyError, usageError, withFindings } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { fieldValue } from "../http/head.ts";
import type { Socket } from "../network.ts";
import { canReach, type Config, type Profile, profileOf } from "../options/config.ts";
import { SETTINGS } from "../options/settings.ts";
import { entriesOf, type Parsed, parseOptions } from "../options/table.ts";
import * as read from "../options/values.ts";
import { option, phrase, see } from "../phrase.ts";
import type { Address } from "../policy/address.ts";
import { notTls } from "../policy/client_hello.ts";
import { judge, type Policy } from "../policy/policy.ts";
import { hasPort } from "../policy/rule.ts";
import type { Target } from "../policy/target.ts";
import type { OnAnswer } from "../outbound/http_connect.ts";
import { DIRECT, speaksHttp, type Upstream } from "../outbound/upstream.ts";
import { askPac } from "./ask_pac.ts";
import { runHook } from "./hook.ts";
import type { Context, ProxyState } from "./proxy_state.ts";
import type { DialOptions, Request } from "./request.ts";

export interface Route {
  readonly user?: string;
  readonly policy: Policy;
  /** Empty for a direct route. */
  readonly upstreams: readonly Upstream[];
  readonly localAddress?: Address;
  readonly found: Findings;
  readonly lookUp?: DialOptions["lookUp"];
  readonly dialItself?: DialOptions["dialItself"];
  /** For the CONNECT to an HTTP upstream. */
  readonly headers?: readonly Field[];
  readonly onAnswer?: OnAnswer;
  /** Takes the place of every way out. */
  dialInside?(): Promise<Socket>;
}

interface Asker {
  readonly id: string;
  readonly user?: string;
}

const DECISION = {
  deny: { parse: read.text },
  status: { parse: refusalStatus },
  upstream: SETTINGS.upstream,
  localAddress: SETTINGS.localAddress,
  tag: { parse: read.text },
  headers: { parse: read.headerFields },
  onAnswer: { parse: read.hook<OnAnswer> },
};

export function refuseLoop({ name }: ProxyState, { fields }: Request): void {
  if (!fieldValue(fields, "via")?.includes(name)) return;
  throw new ProxyError("proxy_loop_detected", "the request has already passed this proxy", {
    detail: see("upstream"),
  });
}

/** Applies the rules, and then asks the embedder's hook and the PAC script for the way out. */
export function decide(context: Context, request: Request, asker: Asker): Route | Promise<Route> {
  const { config, state } = context;
  const { target, message } = request;
  const profile = profileOf(config, asker.user);
  const { rule, refusal, wouldDeny } = judge(profile.policy, target, state.isOwnPort);
  const found = { rule, wouldDeny };
  if (refusal) return insideOr(withFindings(refusal, found), { context, request, policy: profile.policy });
  if (request.obstacle) throw withFindings(request.obstacle, found);
  if (message && requiresTls(config, target)) {
    throw withFindings(notTls("the request is plain HTTP"), { ...found, rule: "require-tls" });
  }
  const { localAddress } = config.settings;
  const upstreams = upstreamsFor(config, profile, target);
  const route = { user: asker.user, policy: profile.policy, upstreams, localAddress, found };
  const asksPac = usesPac(config, profile, target);
  if (!config.settings.decide && !asksPac) return route;
  return refined(context, request, { route, asker, asksPac });
}

/** An upstream that the hook names wins over the PAC script's. */
async function refined(
  context: Context,
  request: Request,
  { route, asker, asksPac }: { route: Route; asker: Asker; asksPac: boolean },
): Promise<Route> {
  const rethrow = (error: unknown): never => {
    throw withFindings(error, route.found);
  };
  const decision = context.config.settings.decide && await askHook(context, request, asker).catch(rethrow);
  if (!asksPac || decision?.upstream || decision?.deny !== undefined) return amended(route, decision);
  return amended({ ...route, upstreams: await askPac(context, request).catch(rethrow) }, decision);
}

/** A sandbox's own server needs no rule. If there is none at the target, the refusal stands. */
function insideOr(
  refusal: ProxyError,
  { context, request, policy }: { context: Context; request: Request; policy: Policy },
): Route {
  const dial = !request.obstacle && context.state.sandbox?.dialerFor(request.target);
  if (!dial) throw refusal;
  const dialInside = (): Promise<Socket> => dial().catch(() => Promise.reject(refusal));
  return { policy, upstreams: [], found: { rule: "inside the sandbox" }, dialInside };
}

function amended(route: Route, decision: Parsed<typeof DECISION> | undefined): Route {
  if (!decision) return route;
  const {
    deny,
    status,
    tag,
    headers,
    onAnswer,
    upstream: upstreams = route.upstreams,
    localAddress = route.localAddress,
  } = decision;
  const found = { ...route.found, tag };
  if (deny !== undefined) {
    throw new ProxyError("http_request_denied", deny || "denied", { status, found: { ...found, rule: "decide" } });
  }
  if (headers?.length && !upstreams.every((upstream) => speaksHttp(upstream) || upstream === DIRECT)) {
    throw new ProxyError("proxy_internal_error", "the proxy's decide hook failed", {
      detail: "a SOCKS upstream takes no `headers`",
      found,
    });
  }
  return { ...route, upstreams, localAddress, found, headers, onAnswer: onAnswer && harmless(onAnswer) };
}

/** It only listens, so its failure says nothing about the upstream or the tunnel. */
function harmless(listener: OnAnswer): OnAnswer {
  return (answer) => void new Promise((resolve) => resolve(listener(answer))).catch(ignore);
}

export function upstreamsFor(config: Config, { upstreams }: Profile, target: Target): readonly Upstream[] {
  return upstreams.length > 0 && config.direct.match(target) ? [] : upstreams;
}

export function usesPac(config: Config, { hasOwnUpstreams }: Profile, target: Target): boolean {
  return config.settings.pac !== undefined && !hasOwnUpstreams && !config.direct.match(target);
}

export function requiresTls({ settings }: Config, { port }: Target): boolean {
  return settings.requireTls !== undefined && hasPort(settings.requireTls, port);
}

/** An answer that is not understood fails the request: `false` or `{ denied: "..." }` must not mean yes. */
function askHook(
  context: Context,
  request: Request,
  { id, user }: Asker,
): Promise<Parsed<typeof DECISION> | undefined> {
  const { client, method, target: { host, port }, fields, login } = request;
  return runHook(context, { name: "decide", secret: login?.password }, async () => {
    const headers = new Headers(fields as [string, string][]);
    const answer = await context.config.settings.decide!({
      id,
      client: client.address,
      user,
      method,
      host,
      port,
      headers,
    });
    if (answer === undefined || answer === null) return undefined;
    const decision = parseOptions(
      DECISION,
      Object.fromEntries(entriesOf(answer).map(([name, value]) => [name, value ?? undefined])),
    );
    if (decision.status && decision.deny === undefined) {
      throw usageError(phrase`${option("status")} goes with ${option("deny")}`);
    }
    if (!canReach(decision.upstream ?? [], context.state.network)) {
      throw usageError("the network has no connectTls");
    }
    return decision;
  });
}

function refusalStatus(value: unknown): number {
  const status = read.count(value);
  if (status < 400 || status > 599) throw read.isNot(value, "a status from 400 to 599");
  return status;
}
