import { asProxyError, fullReason, noAnswer, ProxyError, withContext } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { viaFields } from "../http/fields.ts";
import type { ProxyRequest } from "../http/request.ts";
import type { Channel } from "../io/channel.ts";
import type { Address } from "../policy/address.ts";
import { vetAll } from "../policy/policy.ts";
import { authority, type Target } from "../policy/target.ts";
import { asIpv4, closeHop, openHop } from "../route/hop.ts";
import { upstreamRefused } from "../route/http_connect.ts";
import type { Origin } from "../route/origin.ts";
import { type Dialled, race } from "../route/race.ts";
import type { Answer } from "../route/resolver.ts";
import { speaksHttp, takesNames } from "../route/upstream.ts";
import type { Connection } from "./connection.ts";
import type { Route } from "./decide.ts";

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
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(connection, target, route);
  try {
    const { channel, address } = await watchdog.run(
      (signal) => race(answer, { network, port: target.port, localAddress: route.localAddress, signal }),
      { ms: config.settings.connectTimeout, onTimeout: noAnswer, discard: closeDialled },
    );
    connection.begin().address = address.text;
    return { channel, address: address.text };
  } catch (error) {
    throw watchdog.isCancelled ? error : withContext(`could not connect to ${authority(target)}`, error);
  }
}

async function resolveAndVet(connection: Connection, target: Target, { policy }: Route): Promise<Answer> {
  const { config: { resolver, settings }, engine, watchdog } = connection;
  const vet = (addresses: readonly Address[]) => vetAll(policy, { target, addresses, isOwnPort: engine.isOwnPort });
  const known = resolver.known(target.host);
  const { addresses, late }: Answer = known ? { addresses: known } : await watchdog.run(async (signal) => {
    const { addresses, late } = await resolver.lookUp(target.host, signal);
    // A refusal is final only when the other family has answered too.
    return late && vet(addresses).verdict ? { addresses: [...addresses, ...await late] } : { addresses, late };
  }, { ms: settings.connectTimeout, onTimeout: () => lookupTooSlow(target) });
  const { vetted, verdict } = vet(addresses);
  if (!verdict) return { addresses: vetted, late: late?.then((more) => vet(more).vetted) };
  Object.assign(connection.begin(), { rule: verdict.rule, wouldDeny: undefined });
  throw verdict.refusal;
}

async function vettedIpv4(connection: Connection, target: Target, route: Route): Promise<Target> {
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(connection, target, route);
  const { watchdog, config } = connection;
  return watchdog.wait(asIpv4(target, answer), config.settings.connectTimeout, () => lookupTooSlow(target));
}

function lookupTooSlow({ host }: Target): ProxyError {
  return new ProxyError("dns_timeout", `looking up ${host} took too long`);
}

/** Tries each upstream until one answers. Its answer is final, and there is no falling back to a direct route. */
async function dialUpstream(
  connection: Connection,
  { head, target, path }: ProxyRequest,
  route: Route,
): Promise<Origin> {
  const { config: { resolver, settings, answerTimeout }, engine, watchdog } = connection;
  const { network, upstreamHealth } = engine;
  const fields: Field[] = settings.noVia ? [] : [
    ...head.fields.filter(([name]) => name.toLowerCase() === "via"),
    ...viaFields(head.version, engine.name),
  ];
  const common = { network, resolver, fields, ca: settings.upstreamCa, localAddress: route.localAddress };
  let failure: ProxyError | undefined;
  for (const upstream of upstreamHealth.inOrder(route.upstreams, target)) {
    connection.begin().upstream = upstream.label;
    // Most HTTP proxies refuse CONNECT to port 80, so a plain request goes to them as a plain request.
    const proxy = path !== undefined && speaksHttp(upstream) ? upstream : undefined;
    const asked = proxy ? undefined : takesNames(upstream) ? target : await vettedIpv4(connection, target, route);
    let wasReached = false;
    const onReached = (): void => {
      wasReached = true;
      watchdog.limit(answerTimeout, noAnswer);
    };
    let hop: Channel | ProxyError;
    try {
      hop = await watchdog.run((signal) => openHop(upstream, { ...common, target: asked, onReached, signal }), {
        ms: settings.connectTimeout,
        onTimeout: noAnswer,
        discard: closeHop,
      });
    } catch (error) {
      if (watchdog.isCancelled) throw error;
      failure = asProxyError(error);
      if (wasReached) {
        upstreamHealth.gaveNoAnswer(upstream, target, { wasSilent: failure.code === "connection_timeout" });
      } else upstreamHealth.unreachable(upstream);
      continue;
    }
    // For a plain request, it has yet to answer.
    if (!proxy) upstreamHealth.answered(upstream, target);
    if (hop instanceof ProxyError) throw upstreamRefused(hop);
    return { channel: hop, upstream, proxy };
  }
  throw withContext("the upstream proxy failed", hideName(failure!));
}

function hideName(error: ProxyError): ProxyError {
  if (!error.code.startsWith("dns_")) return error;
  return new ProxyError(error.code, "its name could not be looked up", { cause: error, detail: fullReason(error) });
}

function closeDialled({ channel }: Dialled): void {
  channel.close();
}
