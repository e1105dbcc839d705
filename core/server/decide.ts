import { ProxyError, usageError } from "../errors.ts";
import { parseBasic } from "../http/basic.ts";
import { fieldValue } from "../http/head.ts";
import type { ProxyRequest } from "../http/request.ts";
import { canReach, type Config, type Profile } from "../options/config.ts";
import { SETTINGS } from "../options/settings.ts";
import { type Parsed, parseOptions } from "../options/table.ts";
import * as read from "../options/values.ts";
import type { Address } from "../policy/address.ts";
import { notTls } from "../policy/client_hello.ts";
import { judge, type Policy } from "../policy/policy.ts";
import { hasPort } from "../policy/rule.ts";
import type { Target } from "../policy/target.ts";
import type { Upstream } from "../route/upstream.ts";
import type { Connection } from "./connection.ts";
import { runHook } from "./hook.ts";

export interface Route {
  readonly policy: Policy;
  /** Empty for a direct route. */
  readonly upstreams: readonly Upstream[];
  readonly localAddress?: Address;
}

const DECISION = {
  deny: { parse: read.text },
  status: { parse: refusalStatus },
  upstream: SETTINGS.upstream,
  localAddress: SETTINGS.localAddress,
  tag: { parse: read.text },
};

/** Applies the rules, then the embedder's hook, and chooses the way out. */
export async function decide(connection: Connection, request: ProxyRequest, profile: Profile): Promise<Route> {
  const { config, engine } = connection;
  const exchange = connection.begin();
  const { rule, refusal, wouldDeny } = judge(profile.policy, request.target, engine.isOwnPort);
  exchange.rule = rule;
  exchange.wouldDeny = wouldDeny;
  if (refusal) throw refusal;
  if (request.path !== undefined && requiresTls(config, request.target)) {
    exchange.rule = "require-tls";
    throw notTls("the request is plain HTTP");
  }

  const decision = config.settings.decide && await askHook(connection, request);
  exchange.tag = decision?.tag;
  if (decision?.deny !== undefined) {
    exchange.rule = "decide";
    throw new ProxyError("http_request_denied", decision.deny || "denied", { status: decision.status });
  }
  return {
    policy: profile.policy,
    upstreams: decision?.upstream ?? upstreamsFor(config, profile, request.target),
    localAddress: decision?.localAddress ?? config.settings.localAddress,
  };
}

export function upstreamsFor(config: Config, { upstreams }: Profile, target: Target): readonly Upstream[] {
  return upstreams.length > 0 && config.direct.match(target) ? [] : upstreams;
}

export function requiresTls({ settings }: Config, { port }: Target): boolean {
  return settings.requireTls !== undefined && hasPort(settings.requireTls, port);
}

/** An answer that is not understood fails the request: `false` or `{ denied: "..." }` must not mean yes. */
function askHook(connection: Connection, { head, target }: ProxyRequest): Promise<Parsed<typeof DECISION> | undefined> {
  const { id, user } = connection.begin();
  const secret = parseBasic(fieldValue(head.fields, "proxy-authorization"))?.password;
  return runHook(connection, { name: "decide", secret }, async () => {
    const answer = await connection.config.settings.decide!({
      id,
      client: connection.address,
      user,
      method: head.method,
      host: target.host,
      port: target.port,
      headers: new Headers(head.fields as [string, string][]),
    });
    if (answer === undefined || answer === null) return undefined;
    const decision = parseOptions(DECISION, answer);
    if (decision.status && decision.deny === undefined) throw usageError("`status` goes with `deny`");
    if (!canReach(decision.upstream ?? [], connection.engine.network)) {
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
