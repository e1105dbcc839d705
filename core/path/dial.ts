import { asProxyError, fullReason, noAnswer, ProxyError, withContext, withFindings } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { viaFields } from "../http/fields.ts";
import type { Channel } from "../io/channel.ts";
import type { Address } from "../policy/address.ts";
import { vetAll, type Vetting } from "../policy/policy.ts";
import { authority, type Target } from "../policy/target.ts";
import { asIpv4, closeHop, openHop } from "../route/hop.ts";
import { upstreamRefused } from "../route/http_connect.ts";
import type { Origin } from "../route/origin.ts";
import { type Dialled, race } from "../route/race.ts";
import type { Answer } from "../route/resolver.ts";
import { speaksHttp, takesNames, type Upstream } from "../route/upstream.ts";
import type { Route } from "./decide.ts";
import type { Request, Wishes } from "./request.ts";
import type { Context } from "./shared.ts";

/** Reaches the far side. A name that is looked up here has its addresses vetted first. */
export function dial(context: Context, request: Request, decided: Route): Promise<Origin> {
  const route = request.wishes ? asWished(decided, request.wishes) : decided;
  return route.upstreams.length > 0
    ? dialUpstreams(context, request, route)
    : dialDirect(context, request.target, route);
}

function asWished(route: Route, { localAddress = route.localAddress, lookUp }: Wishes): Route {
  if (route.localAddress && route.localAddress.text !== localAddress?.text) {
    throw new ProxyError("http_request_denied", "the rules choose another local address", {
      detail: "see --local-address",
    });
  }
  return { ...route, localAddress, lookUp };
}

async function dialDirect(context: Context, target: Target, route: Route): Promise<Origin> {
  const { config, shared: { network }, watchdog } = context;
  const startedAt = performance.now();
  // An address as the target was vetted with the rules.
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(context, target, route);
  try {
    const { channel, address } = await watchdog.run(
      (signal) => race(answer, { network, port: target.port, localAddress: route.localAddress, signal }),
      { ms: config.settings.connectTimeout, onTimeout: noAnswer, discard: closeDialled },
    );
    return { channel, address: address.text, connectMs: performance.now() - startedAt };
  } catch (error) {
    throw watchdog.isCancelled ? error : withContext(`could not connect to ${authority(target)}`, error);
  }
}

async function resolveAndVet(context: Context, target: Target, { policy, lookUp }: Route): Promise<Answer> {
  const { config: { resolver, settings }, shared: { isOwnPort }, watchdog } = context;
  const vet = (addresses: readonly Address[]): Vetting => vetAll(policy, { target, addresses, isOwnPort });
  const known = lookUp ? undefined : resolver.known(target.host);
  const { addresses, late }: Answer = known ? { addresses: known } : await watchdog.run(async (signal) => {
    const { addresses, late } =
      await (lookUp?.(target.host, { resolver, signal }) ?? resolver.lookUp(target.host, signal));
    // A refusal is final only when the other family has answered too.
    return late && vet(addresses).verdict ? { addresses: [...addresses, ...await late] } : { addresses, late };
  }, { ms: settings.connectTimeout, onTimeout: () => lookupTooSlow(target) });
  const { vetted, verdict } = vet(addresses);
  if (verdict) throw withFindings(verdict.refusal, { rule: verdict.rule, wouldDeny: undefined });
  return { addresses: vetted, late: late?.then((more) => vet(more).vetted) };
}

async function vettedIpv4(context: Context, target: Target, route: Route): Promise<Target> {
  const answer = target.address ? { addresses: [target.address] } : await resolveAndVet(context, target, route);
  return context.watchdog.wait(
    asIpv4(target, answer),
    context.config.settings.connectTimeout,
    () => lookupTooSlow(target),
  );
}

function lookupTooSlow({ host }: Target): ProxyError {
  return new ProxyError("dns_timeout", `looking up ${host} took too long`);
}

/** Tries each upstream until one answers. Its answer is final, and there is no falling back to a direct route. */
async function dialUpstreams(context: Context, request: Request, route: Route): Promise<Origin> {
  const { shared: { upstreamHealth }, watchdog } = context;
  const { target } = request;
  const startedAt = performance.now();
  let failure: ProxyError | undefined;
  for (const upstream of upstreamHealth.inOrder(route.upstreams, target)) {
    // Most HTTP proxies refuse CONNECT to port 80, so a plain request goes to them as a plain request.
    const proxy = request.message && speaksHttp(upstream) ? upstream : undefined;
    const asked = proxy ? undefined : takesNames(upstream) ? target : await vettedIpv4(context, target, route);
    const found = { upstream: upstream.label };
    let hop: Channel | ProxyError;
    try {
      hop = await tryUpstream(context, upstream, { request, route, asked });
    } catch (error) {
      if (watchdog.isCancelled) throw withFindings(error, found);
      failure = withFindings(withContext("the upstream proxy failed", hideName(asProxyError(error))), found);
      continue;
    }
    if (hop instanceof ProxyError) throw withFindings(upstreamRefused(hop), found);
    return { channel: hop, upstream, proxy, connectMs: performance.now() - startedAt };
  }
  throw failure;
}

/** Asks for a tunnel to `asked`, or without it only connects, and notes what that shows of the upstream's health. */
async function tryUpstream(
  { config: { resolver, settings, answerTimeout }, shared: { network, name, upstreamHealth }, watchdog }: Context,
  upstream: Upstream,
  { request, route: { localAddress, headers = [], onAnswer }, asked }: {
    request: Request;
    route: Route;
    asked?: Target;
  },
): Promise<Channel | ProxyError> {
  const via: Field[] = settings.noVia ? [] : [
    ...request.fields.filter(([name]) => name.toLowerCase() === "via"),
    ...viaFields(request.version, name),
  ];
  let wasReached = false;
  const onReached = (): void => {
    wasReached = true;
    watchdog.limit(answerTimeout, noAnswer);
  };
  const options = {
    network,
    resolver,
    fields: [...headers, ...via],
    onAnswer,
    ca: settings.upstreamCa,
    localAddress,
    target: asked,
    onReached,
  };
  try {
    const hop = await watchdog.run((signal) => openHop(upstream, { ...options, signal }), {
      ms: settings.connectTimeout,
      onTimeout: noAnswer,
      discard: closeHop,
    });
    if (asked) upstreamHealth.answered(upstream, request.target);
    return hop;
  } catch (error) {
    if (watchdog.isCancelled) throw error;
    const wasSilent = asProxyError(error).code === "connection_timeout";
    if (wasReached) upstreamHealth.gaveNoAnswer(upstream, request.target, { wasSilent });
    else upstreamHealth.unreachable(upstream);
    throw error;
  }
}

function hideName(error: ProxyError): ProxyError {
  if (!error.code.startsWith("dns_")) return error;
  return new ProxyError(error.code, "its name could not be looked up", { cause: error, detail: fullReason(error) });
}

function closeDialled({ channel }: Dialled): void {
  channel.close();
}
