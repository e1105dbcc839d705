// Dialling through a list of upstreams.

import {
  asProxyError,
  isOwnShortage,
  noAnswer,
  phraseOf,
  ProxyError,
  reasonOf,
  withContext,
  withFindings,
} from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { viaFields } from "../http/fields.ts";
import { fieldValue } from "../http/head.ts";
import { profileOf, wayOut } from "../options/config.ts";
import { phrase } from "../phrase.ts";
import { judge } from "../policy/policy.ts";
import { isLoopbackHost, type Target } from "../policy/target.ts";
import { isUnreachable } from "../outbound/health.ts";
import { closeHop, type Hop, openHop } from "../outbound/hop.ts";
import { OWN_USER_AGENT, upstreamRefused } from "../outbound/http_connect.ts";
import type { Origin } from "../outbound/origin.ts";
import { reach } from "../outbound/reach.ts";
import { DIRECT, speaksHttp, takesNames, type Upstream } from "../outbound/upstream.ts";
import type { Route } from "./decide.ts";
import { dialDirect, vettedAddress, vettedIpv4 } from "./direct.ts";
import type { Context, ProxyState } from "./proxy_state.ts";
import type { Request } from "./request.ts";

/** An upstream that gave no answer. One that `wasReached` may have meant that as a refusal. */
interface Silence {
  error: ProxyError;
  wasReached: boolean;
}

/** Tries each upstream until one answers, and that answer is final. `direct://` needs all before it to be unreachable. */
export async function dialUpstreams(context: Context, request: Request, route: Route): Promise<Origin> {
  const { state: { upstreams: health }, watchdog } = context;
  const startedAt = performance.now();
  // Whoever looks `localhost` up will find loopback.
  if (isLoopbackHost(request.target)) await vettedAddress(context, request.target, route);
  const directAt = route.upstreams.indexOf(DIRECT);
  const first = directAt < 0 ? route.upstreams : route.upstreams.slice(0, directAt);
  let failure: ProxyError | undefined;
  let wasAnyReached = false;
  for (const upstream of health.inOrder(first, request.target)) {
    const outage = health.outageOf(upstream);
    // Trying costs little if it fails at once, and is better than failing untried.
    const isSkipped = outage && (directAt >= 0 || outage.code.endsWith("_timeout"));
    const result = isSkipped
      ? { error: outage, wasReached: false }
      : await tryUpstream(context, upstream, { request, route });
    const found = { upstream: upstream.label };
    if (result instanceof ProxyError) throw withFindings(upstreamRefused(result), found);
    if ("channel" in result) return { ...result, upstream, connectMs: performance.now() - startedAt };
    wasAnyReached ||= result.wasReached;
    if (!isSkipped || !failure) {
      failure = withFindings(withContext("the upstream proxy failed", hideName(result.error)), found);
    }
  }
  if (directAt < 0 || wasAnyReached) throw failure;
  const upstreams = route.upstreams.slice(directAt + 1);
  return dialDirect(context, request.target, route).catch((error) => {
    if (watchdog.isCancelled || !isUnreachable(error)) throw error;
    if (upstreams.length > 0) return dialUpstreams(context, request, { ...route, upstreams });
    const detail = failure ? phrase`it was tried directly, as ${reasonOf(failure)}` : error.detail;
    throw new ProxyError(error.code, phraseOf(error), { ...error, cause: error.cause, detail });
  });
}

/** Gives the way through it, its refusal or its silence, and notes what that shows of its health. */
async function tryUpstream(
  context: Context,
  upstream: Upstream,
  { request, route }: { request: Request; route: Route },
): Promise<Hop | ProxyError | Silence> {
  const { config: { settings, logins, answerTimeout }, state, watchdog } = context;
  const { network, upstreams: health } = state;
  // Most HTTP proxies refuse CONNECT to port 80, so a plain request goes to them as a plain request.
  const isPlain = speaksHttp(upstream) && request.message !== undefined;
  const vetted = !takesNames(upstream) ? vettedIpv4 : route.lookUp && vettedAddress;
  const target: Target = vetted ? await vetted(context, request.target, route) : request.target;
  let wasReached = false;
  const onReached = (): void => {
    wasReached = true;
    health.reached(upstream);
    watchdog.limit(answerTimeout, noAnswer);
  };
  const way = { ...wayOut(context.config, network), localAddress: route.localAddress };
  const options = {
    ...way,
    logins: { settings: logins, memory: state.logins, network },
    target,
    isPlain,
    isStillAllowed: isAllowed.bind(undefined, state, route.user, request.target),
    fields: fieldsFor(context, request, route),
    onAnswer: route.onAnswer,
    onReached,
  };
  try {
    const hop = await watchdog.run((signal) => openHop(upstream, { ...options, signal }), {
      ms: settings.connectTimeout,
      onTimeout: noAnswer,
      discard: closeHop,
    });
    if (!isPlain) health.answered(upstream, request.target);
    return hop;
  } catch (thrown) {
    if (watchdog.isCancelled || isOwnShortage(thrown)) throw withFindings(thrown, { upstream: upstream.label });
    const error = asProxyError(thrown);
    const isOutage = !wasReached && isUnreachable(error);
    // With no other way to take, only a wait is worth saving.
    const retry = isOutage && (route.upstreams.length > 1 || error.code.endsWith("_timeout"))
      ? { reach: (signal: AbortSignal) => reach(upstream, { ...way, signal }), timeoutMs: settings.connectTimeout }
      : undefined;
    if (wasReached) health.gaveNoAnswer(upstream, request.target, { wasSilent: error.code === "connection_timeout" });
    else health.unreachable(upstream, error, retry);
    return { error, wasReached: !isOutage };
  }
}

function isAllowed({ config, isOwnPort, isDraining }: ProxyState, user: string | undefined, target: Target): boolean {
  return !isDraining && !judge(profileOf(config, user).policy, target, isOwnPort).refusal;
}

function fieldsFor({ config, state }: Context, { fields, version }: Request, { headers = [] }: Route): Field[] {
  const named = (wanted: string): Field[] => fields.filter(([name]) => name.toLowerCase() === wanted);
  const { noVia } = config.settings;
  const [agent = noVia ? undefined : OWN_USER_AGENT] = named("user-agent");
  return [
    ...headers,
    ...agent && fieldValue(headers, "user-agent") === undefined ? [agent] : [],
    ...noVia ? [] : [...named("via"), ...viaFields(version, state.name)],
  ];
}

function hideName(error: ProxyError): ProxyError {
  if (!error.code.startsWith("dns_")) return error;
  return new ProxyError(error.code, "its name could not be looked up", { cause: error, detail: reasonOf(error) });
}
