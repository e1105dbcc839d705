import { asProxyError, fullReason, noAnswer, ProxyError, withContext } from "../errors.ts";
import { viaFields } from "../http/fields.ts";
import type { Field } from "../http/head.ts";
import type { ProxyRequest } from "../http/request.ts";
import type { Channel } from "../io/channel.ts";
import type { Address } from "../policy/address.ts";
import { vetAll } from "../policy/policy.ts";
import { authority, type Target } from "../policy/target.ts";
import { closeHop, openHop } from "../route/hop.ts";
import { type Dialled, race } from "../route/race.ts";
import type { Upstream } from "../route/upstream.ts";
import type { Connection } from "./connection.ts";
import type { Route } from "./decide.ts";

/** The far side of a request. */
export interface Origin {
  readonly channel: Channel;
  /** Set if the channel ends at an HTTP upstream, which takes plain requests as they are. */
  readonly proxy?: Upstream;
}

export async function dial(connection: Connection, request: ProxyRequest, route: Route): Promise<Origin> {
  const startedAt = performance.now();
  const origin =
    await (route.upstreams.length > 0
      ? dialUpstream(connection, request, route)
      : dialDirect(connection, request.target, route));
  connection.origin = origin.channel;
  connection.begin().connectMs = performance.now() - startedAt;
  return origin;
}

async function dialDirect(connection: Connection, target: Target, route: Route): Promise<Origin> {
  const { config, engine: { network }, watchdog } = connection;
  // An address as the target was vetted with the rules.
  const addresses = target.address ? [target.address] : await resolveAndVet(connection, target, route);
  try {
    const { channel, address } = await watchdog.run(
      (signal) => race(addresses, { network, port: target.port, localAddress: route.localAddress, signal }),
      { ms: config.settings.connectTimeout, onTimeout: noAnswer, discard: closeDialled },
    );
    connection.begin().address = address.text;
    return { channel };
  } catch (error) {
    throw watchdog.isCancelled ? error : withContext(`could not connect to ${authority(target)}`, error);
  }
}

async function resolveAndVet(connection: Connection, target: Target, { policy }: Route): Promise<readonly Address[]> {
  const { config: { resolver, settings }, engine, watchdog } = connection;
  const addresses = resolver.known(target.host) ??
    await watchdog.run((signal) => resolver.lookUp(target.host, signal), {
      ms: settings.connectTimeout,
      onTimeout: () => new ProxyError("dns_timeout", `looking up ${target.host} took too long`),
    });
  const { vetted, verdict } = vetAll(policy, { target, addresses, isOwnPort: engine.isOwnPort });
  if (!verdict) return vetted;
  Object.assign(connection.begin(), { rule: verdict.rule, wouldDeny: undefined });
  throw verdict.refusal;
}

/** Tries each upstream until one answers. Its answer is final, and there is no falling back to a direct route. */
async function dialUpstream(
  connection: Connection,
  { head, target, path }: ProxyRequest,
  route: Route,
): Promise<Origin> {
  const { config: { resolver, settings }, engine, watchdog } = connection;
  const { network, upstreamHealth } = engine;
  const fields: Field[] = settings.noVia ? [] : [
    ...head.fields.filter(([name]) => name.toLowerCase() === "via"),
    ...viaFields(head.version, engine.name),
  ];
  const common = { network, resolver, fields, ca: settings.upstreamCa, localAddress: route.localAddress };
  let failure: ProxyError | undefined;
  for (const upstream of upstreamHealth.inOrder(route.upstreams)) {
    connection.begin().upstream = upstream.label;
    // Most HTTP proxies refuse CONNECT to port 80, so a plain request goes to them as a plain request.
    const proxy = path !== undefined && upstream.protocol !== "socks5" ? upstream : undefined;
    let wasReached = false;
    const options = { ...common, target: proxy ? undefined : target, onReached: () => wasReached = true };
    let hop: Channel | ProxyError;
    try {
      hop = await watchdog.run((signal) => openHop(upstream, { ...options, signal }), {
        ms: settings.connectTimeout,
        onTimeout: noAnswer,
        discard: closeHop,
      });
    } catch (error) {
      if (watchdog.isCancelled) throw error;
      failure = asProxyError(error);
      upstreamHealth.failed(upstream, { mayBeTarget: wasReached && failure.code === "connection_timeout" });
      continue;
    }
    // For a plain request, it has yet to answer.
    if (!proxy) upstreamHealth.answered(upstream);
    if (hop instanceof ProxyError) throw upstreamRefused(hop);
    return { channel: hop, proxy };
  }
  throw withContext("the upstream proxy failed", hideName(failure!));
}

/** What the upstream said is for the operator: it may name things behind the upstream. */
export function upstreamRefused(refusal: ProxyError): ProxyError {
  const { code, receivedStatus } = refusal;
  const message = code === "proxy_loop_detected"
    ? "the request went round in a loop of proxies"
    : `the upstream proxy refused${receivedStatus ? ` with ${receivedStatus}` : ""}`;
  return new ProxyError(code, message, { status: 502, receivedStatus, cause: refusal, detail: refusal.message });
}

function hideName(error: ProxyError): ProxyError {
  if (!error.code.startsWith("dns_")) return error;
  return new ProxyError(error.code, "its name could not be looked up", { cause: error, detail: fullReason(error) });
}

function closeDialled({ channel }: Dialled): void {
  channel.close();
}
