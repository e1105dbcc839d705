import { ProxyError } from "../errors.ts";
import type { Message } from "../http/message.ts";
import { relay } from "../io/relay.ts";
import { authority } from "../policy/target.ts";
import type { Origin, Purpose } from "../route/origin.ts";
import { type Carriage, reached, relayOptions } from "./carriage.ts";
import { dial } from "./dial.ts";
import { type Ending, pass } from "./passage.ts";
import type { Request } from "./request.ts";
import type { Context } from "./shared.ts";

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];

/** Passes on one plain HTTP request, on the connection that the client's last one used if it can. */
export async function forward(context: Context, request: Request, carriage: Carriage): Promise<void> {
  const { client: { kept }, target } = request;
  const purpose = purposeOf(context, request, carriage);
  let origin = kept.take(purpose);
  let ending = origin && await passTo(context, request, { ...carriage, origin });
  if (!origin || ending instanceof ProxyError && mayRepeat(request.message!)) {
    origin?.channel.close();
    origin = await dial(context, request, carriage.route);
    ending = await passTo(context, request, { ...carriage, origin });
    if (ending instanceof ProxyError && origin.login) {
      context.shared.upstreamHealth.gaveNoAnswer(origin.upstream!, target);
    }
  }
  if (ending instanceof ProxyError) throw ending;
  if (ending === "upgraded") return relay(request.channel, origin.channel, relayOptions(context, carriage));
  if (ending === "reusable" && origin.login?.lasts !== false) kept.keep(origin, purpose);
  else origin.channel.close();
}

/** An origin may close a kept connection just as a request leaves. Only what is harmless twice is repeated (RFC 9112 §9.3.1). */
function mayRepeat({ method, framing }: Message): boolean {
  return framing === 0 && IDEMPOTENT.includes(method);
}

/** The config is part of it, so that no connection outlives the rules that its address was vetted by. */
function purposeOf({ config }: Context, { target }: Request, { route, exchange }: Carriage): Purpose {
  const upstreams = route.upstreams.map(({ label, login }) => JSON.stringify([label, login])).join();
  return [config, exchange.user, authority(target), upstreams, route.localAddress?.text];
}

function passTo(context: Context, request: Request, carriage: Carriage & { origin: Origin }): Promise<Ending> {
  const { config, shared } = context;
  const { target } = request;
  const { exchange, origin: { channel, upstream, login } } = carriage;
  reached(context, exchange, carriage.origin);
  const ending = pass(request.message!, {
    ...relayOptions(context, carriage),
    client: request.channel,
    origin: channel,
    target,
    login,
    via: config.settings.noVia ? undefined : shared.name,
    // Even a malformed reply shows that the upstream works: it may have passed on what the origin said.
    onHeard: () => login && shared.upstreamHealth.answered(upstream!, target),
    onStatus: (status) => exchange.status = status,
  });
  return login ? ending.finally(() => login.noteAnswer()) : ending;
}
