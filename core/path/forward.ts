import { ignore, ProxyError } from "../errors.ts";
import { fieldValue } from "../http/head.ts";
import type { Message } from "../http/message.ts";
import { relay } from "../io/relay.ts";
import { authority } from "../policy/target.ts";
import type { Origin, Purpose } from "../route/origin.ts";
import { type Admitted, reached, relayOptions } from "./admitted.ts";
import { dial } from "./dial.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";
import { type Ending, roundTrip } from "./round_trip.ts";

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];

/** Passes on one plain HTTP request, on the connection that the client's last one used if it can. */
export async function forward(context: Context, request: Request, admitted: Admitted): Promise<void> {
  const { client: { kept }, target } = request;
  const purpose = purposeOf(context, request, admitted);
  let origin = kept.take(purpose);
  let ending = origin && await passTo(context, request, { ...admitted, origin });
  if (!origin || ending instanceof ProxyError && mayRepeat(request.message!)) {
    origin?.channel.close();
    origin = await dial(context, request, admitted.route);
    ending = await passTo(context, request, { ...admitted, origin });
    if (ending instanceof ProxyError && origin.login) {
      context.state.upstreamHealth.gaveNoAnswer(origin.upstream!, target);
    }
  }
  if (ending instanceof ProxyError) throw ending;
  if (ending === "upgraded") return relay(request.channel, origin.channel, relayOptions(context, admitted));
  // The client takes its own connection for the one that is logged in, so that must not outlive the origin's.
  const isLoggedIn = origin.isLoggedIn ||
    /^(?:ntlm|negotiate) /i.test(fieldValue(request.fields, "authorization") ?? "");
  const hangUp = isLoggedIn && request.protocol !== "h2" ? () => void request.channel.end().catch(ignore) : undefined;
  if (ending === "reusable" && origin.login?.lasts !== false) {
    return kept.keep({ ...origin, isLoggedIn }, purpose, hangUp);
  }
  origin.channel.close();
  hangUp?.();
}

/** An origin may close a kept connection just as a request leaves. Only what is harmless twice is repeated (RFC 9112 §9.3.1). */
function mayRepeat({ method, framing }: Message): boolean {
  return framing === 0 && IDEMPOTENT.includes(method);
}

/** The config is part of it, so that no connection outlives the rules that its address was vetted by. */
function purposeOf({ config }: Context, { target }: Request, { route, entry }: Admitted): Purpose {
  const upstreams = route.upstreams.map(({ label, login }) => JSON.stringify([label, login])).join();
  return [config, entry.user, authority(target), upstreams, route.localAddress?.text];
}

function passTo(context: Context, request: Request, admitted: Admitted & { origin: Origin }): Promise<Ending> {
  const { config, state } = context;
  const { target } = request;
  const { entry, origin: { channel, upstream, login } } = admitted;
  reached(context, entry, admitted.origin);
  const ending = roundTrip(request.message!, {
    ...relayOptions(context, admitted),
    client: request.channel,
    origin: channel,
    target,
    login,
    via: config.settings.noVia ? undefined : state.name,
    // Even a malformed reply shows that the upstream works: it may have passed on what the origin said.
    onHeard: () => login && state.upstreamHealth.answered(upstream!, target),
    onStatus: (status) => entry.status = status,
  });
  return login ? ending.finally(() => login.noteAnswer()) : ending;
}
