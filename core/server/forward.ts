import { ProxyError } from "../errors.ts";
import type { Message } from "../http/message.ts";
import type { ProxyRequest } from "../http/request.ts";
import { authority, type Target } from "../policy/target.ts";
import type { Origin, Purpose } from "../route/origin.ts";
import type { Connection } from "./connection.ts";
import type { Route } from "./decide.ts";
import { dial } from "./dial.ts";
import { Http1Message } from "./http1_message.ts";
import { type Ending, pass } from "./passage.ts";
import { splice } from "./tunnel.ts";

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"];

/** Passes on one plain HTTP request, on the last one's connection if it can. Gives true if another may follow. */
export async function forward(connection: Connection, request: ProxyRequest, route: Route): Promise<boolean | void> {
  const { engine, kept } = connection;
  const { target } = request;
  const message = connection.message = new Http1Message(connection.client, request, () => Boolean(engine.closing));
  const purpose = purposeOf(connection, target, route);
  let origin = kept.take(purpose);
  let ending: Ending | undefined;
  if (origin) {
    connection.origin = origin.channel;
    Object.assign(connection.begin(), { address: origin.address, upstream: origin.upstream?.label, connectMs: 0 });
    ending = await passTo(connection, origin, { message, target });
  }
  // The origin may have closed just as the request left. Only what is harmless twice is repeated (RFC 9112 §9.3.1).
  if (!origin || ending instanceof ProxyError && message.framing === 0 && IDEMPOTENT.includes(message.method)) {
    origin?.channel.close();
    origin = await dial(connection, request, route);
    ending = await passTo(connection, origin, { message, target });
    if (ending instanceof ProxyError && origin.proxy) engine.upstreamHealth.gaveNoAnswer(origin.proxy, target);
  }
  if (ending instanceof ProxyError) throw ending;
  if (ending === "upgraded") return splice(connection, origin.channel);
  if (ending === "reusable") {
    connection.origin = undefined;
    kept.keep(origin, purpose);
  }
  return message.mayBeFollowed;
}

/** The config is part of it, so that no connection outlives the rules that its address was vetted by. */
function purposeOf(connection: Connection, target: Target, { upstreams, localAddress }: Route): Purpose {
  const route = JSON.stringify(upstreams.map(({ label, login }) => [label, login]));
  return [connection.config, connection.begin().user, authority(target), route, localAddress?.text];
}

function passTo(
  connection: Connection,
  { channel, proxy }: Origin,
  { message, target }: { message: Message; target: Target },
): Promise<Ending> {
  const { client, config, engine } = connection;
  const exchange = connection.begin();
  return pass(message, {
    ...connection.relayOptions(),
    client,
    origin: channel,
    target,
    proxy,
    via: config.settings.noVia ? undefined : engine.name,
    // Even a malformed reply shows that the upstream works: it may have passed on what the origin said.
    onHeard: () => proxy && engine.upstreamHealth.answered(proxy, target),
    onStatus: (status) => exchange.status = status,
  });
}
