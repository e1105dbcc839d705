import { ignore, ProxyError } from "../errors.ts";
import { fieldValue } from "../http/head.ts";
import type { Message } from "../http/message.ts";
import type { Channel } from "../io/channel.ts";
import { relay } from "../io/relay.ts";
import { authority } from "../policy/target.ts";
import type { Origin, Purpose } from "../outbound/origin.ts";
import { type Admitted, reached, relayOptions } from "./admitted.ts";
import { dial } from "./dial.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";
import { type Ending, roundTrip, type RoundTripOptions } from "./round_trip.ts";
import { throughProxy } from "./through_proxy.ts";

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];

/** Passes on one plain HTTP request, on the connection that the client's last one used if it can. */
export async function forward(context: Context, request: Request, admitted: Admitted): Promise<void> {
  const { client: { kept }, target } = request;
  const purpose = purposeOf(context, request, admitted);
  const { entry, route } = admitted;
  const reused = kept.take(purpose);
  let ending = reused && await passTo(context, request, { ...admitted, origin: reused });
  if (!reused || ending instanceof ProxyError && mayRepeat(request.message!)) {
    entry.origin?.channel.close();
    const dialled = await dial(context, request, route);
    ending = await passTo(context, request, { ...admitted, origin: dialled });
    if (ending instanceof ProxyError && dialled.proxy) context.state.upstreams.gaveNoAnswer(dialled.upstream!, target);
  }
  if (ending instanceof ProxyError) throw ending;
  // A login may have replaced the connection.
  const origin = entry.origin!;
  if (ending === "upgraded") return relay(request.channel, origin.channel, relayOptions(context, admitted));
  // The client takes its own connection for the one that is logged in, so that must not outlive the origin's.
  const isLoggedIn = origin.isLoggedIn ||
    /^(?:ntlm|negotiate) /i.test(fieldValue(request.fields, "authorization") ?? "");
  const hangUp = isLoggedIn && request.protocol !== "h2" ? () => void request.channel.end().catch(ignore) : undefined;
  if (ending === "reusable") return kept.keep({ ...origin, isLoggedIn }, purpose, hangUp);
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
  const { entry, origin: { channel, upstream, proxy } } = admitted;
  reached(context, entry, admitted.origin);
  const options: RoundTripOptions = {
    ...relayOptions(context, admitted),
    client: request.channel,
    origin: channel,
    target,
    via: config.settings.noVia ? undefined : state.name,
    // Even a malformed reply shows that the upstream works: it may have passed on what the origin said.
    onHeard: () => proxy && state.upstreams.answered(upstream!, target),
    onStatus: (status) => entry.status = status,
  };
  if (!proxy) return roundTrip(request.message!, options);
  const onReconnected = (channel: Channel): void => void (entry.origin = { ...admitted.origin, channel });
  const [{ network }, { answerTimeout }] = [state, config];
  return throughProxy(request.message!, { ...options, proxy, network, answerTimeout, onReconnected });
}
