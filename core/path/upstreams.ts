// Dialling through a list of upstreams.

import { asProxyError, fullReason, noAnswer, ProxyError, withContext, withFindings } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { viaFields } from "../http/fields.ts";
import { fieldValue } from "../http/head.ts";
import { isLoopbackHost, type Target } from "../policy/target.ts";
import { closeHop, type Hop, openHop, reach } from "../route/hop.ts";
import { OWN_USER_AGENT, upstreamRefused } from "../route/http_connect.ts";
import type { Origin } from "../route/origin.ts";
import { isUnreachable } from "../route/outages.ts";
import { DIRECT, speaksHttp, takesNames, type Upstream } from "../route/upstream.ts";
import type { Route } from "./decide.ts";
import { dialDirect, vettedAddress, vettedIpv4 } from "./direct.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";

/** An upstream that gave no answer. One that `wasReached` may have meant that as a refusal. */
interface Silence {
  error: ProxyError;
  wasReached: boolean;
}

/** Tries each upstream until one answers, and that answer is final. `direct://` needs all before it to be unreachable. */
export async function dialUpstreams(context: Context, request: Request, route: Route): Promise<Origin> {
  const { state: { upstreamHealth, outages }, watchdog } = context;
  const startedAt = performance.now();
  // Whoever looks `localhost` up will find loopback.
  if (isLoopbackHost(request.target)) await vettedAddress(context, request.target, route);
  const directAt = route.upstreams.indexOf(DIRECT);
  const first = directAt < 0 ? route.upstreams : route.upstreams.slice(0, directAt);
  let failure: ProxyError | undefined;
  let wasAnyReached = false;
  for (const upstream of upstreamHealth.inOrder(first, request.target)) {
    const outage = outages.of(upstream);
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
    const detail = failure ? `it was tried directly, as ${fullReason(failure)}` : error.detail;
    throw new ProxyError(error.code, error.message, { ...error, cause: error.cause, detail });
  });
}

/** Gives the way through it, its refusal or its silence, and notes what that shows of its health. */
async function tryUpstream(
  context: Context,
  upstream: Upstream,
  { request, route }: { request: Request; route: Route },
): Promise<Hop | ProxyError | Silence> {
  const { config: { resolver, settings, logins, answerTimeout }, state, watchdog } = context;
  const { network, upstreamHealth, outages } = state;
  // Most HTTP proxies refuse CONNECT to port 80, so a plain request goes to them as a plain request.
  const path = speaksHttp(upstream) ? request.message?.path : undefined;
  const vetted = !takesNames(upstream) ? vettedIpv4 : route.lookUp && vettedAddress;
  const target: Target = vetted ? await vetted(context, request.target, route) : request.target;
  let wasReached = false;
  const onReached = (): void => {
    wasReached = true;
    outages.end(upstream);
    watchdog.limit(answerTimeout, noAnswer);
  };
  const way = { network, resolver, ca: settings.upstreamCa, localAddress: route.localAddress };
  const options = {
    ...way,
    logins,
    target,
    path,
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
    if (path === undefined) upstreamHealth.answered(upstream, request.target);
    return hop;
  } catch (thrown) {
    if (watchdog.isCancelled) throw withFindings(thrown, { upstream: upstream.label });
    const error = asProxyError(thrown);
    if (wasReached) {
      upstreamHealth.gaveNoAnswer(upstream, request.target, { wasSilent: error.code === "connection_timeout" });
    } else upstreamHealth.unreachable(upstream);
    if (wasReached || !isUnreachable(error)) return { error, wasReached: true };
    // With no other way to take, only a wait is worth saving.
    if (route.upstreams.length > 1 || error.code.endsWith("_timeout")) {
      outages.begin(upstream, error, {
        reach: (signal) => reach(upstream, { ...way, signal }),
        timeoutMs: settings.connectTimeout,
        onBack: () => upstreamHealth.answered(upstream, request.target),
      });
    }
    return { error, wasReached };
  }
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
  return new ProxyError(error.code, "its name could not be looked up", { cause: error, detail: fullReason(error) });
}
