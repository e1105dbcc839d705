import { noAnswer, ProxyError } from "../errors.ts";
import type { Credentials } from "../http/basic.ts";
import { fieldValue, requestParser } from "../http/head.ts";
import { refusal } from "../http/reply.ts";
import { Channel, DONE } from "../io/channel.ts";
import { peek } from "../io/parser.ts";
import { Watchdog } from "../io/watchdog.ts";
import { serveRequest } from "../pipeline/pipeline.ts";
import type { ProxyState } from "../pipeline/proxy_state.ts";
import { HANDSHAKE_RECORD } from "../policy/client_hello.ts";
import { authority, parseTarget, type Target } from "../policy/target.ts";
import { KeptOrigin } from "../outbound/origin.ts";
import { speaksHttp } from "../outbound/upstream.ts";
import { serveBareTunnel } from "./bare_tunnel.ts";
import type { Connection, WayIn } from "./connection.ts";
import { serveHttp1 } from "./http1/serve.ts";
import { writeRefusal } from "./write_refusal.ts";

/** How long a refused client has to show its protocol. In some, the server speaks first. */
const FIRST_WORD_MS = 1000;
/** A fatal alert in a record of its own (RFC 8446 §6). */
const ACCESS_DENIED = [0x15, 3, 3, 0, 2, 2, 49];

/** The way in for a connection that was meant for `target` itself. Its client knows nothing of a proxy. */
export function capturedWayIn(target: Target, login?: Credentials): WayIn {
  return async (connection) => {
    if (await isForPlainUpstream(connection, target)) {
      return serveHttp1(connection, { origin: `http://${authority(target)}`, login });
    }
    await serveBareTunnel(connection, {
      protocol: "captured",
      version: "1.1",
      target,
      login,
      accept: () => DONE,
      refuse: (error) => refuse(connection, error),
    });
  };
}

/** Judges and records a connection that the kernel counted, and that was gone before anyone accepted it. */
export async function recordUnaccepted(
  state: ProxyState,
  { address, target, login }: { address: string; target: Target; login?: Credentials },
): Promise<void> {
  const watchdog = new Watchdog();
  await serveRequest(state, {
    client: { address, kept: new KeptOrigin() },
    startedAt: performance.now(),
    protocol: "captured",
    version: "1.1",
    method: "CONNECT",
    target,
    fields: [],
    login,
    channel: new Channel(new TransformStream()),
    watchdog,
    obstacle: new ProxyError("connection_terminated", "the connection was never accepted", {
      detail: "the program reset it at once, or no file descriptor was free",
    }),
    accept: () => DONE,
    refuse: () => Promise.resolve(true),
  });
  watchdog.stop();
}

/** Most HTTP proxies refuse a tunnel to port 80. So where there may be one, a request for the target goes on as such. */
async function isForPlainUpstream(
  { state: { config }, channel, watchdog }: Connection,
  target: Target,
): Promise<boolean> {
  const upstreams = [config.everyone, ...config.profiles.values()].flatMap((profile) => profile.upstreams);
  if (target.port !== 80 || !config.settings.decide && !upstreams.some(speaksHttp)) return false;
  const first = await watchdog.wait(channel.firstBytes(), FIRST_WORD_MS, noAnswer).catch(() => undefined);
  try {
    const head = first && requestParser()(first)?.value;
    return head?.target[0] === "/" && parseTarget(fieldValue(head.fields, "host") ?? "", 80).host === target.host;
  } catch {
    return false;
  }
}

/** A program takes a reset for an outage, and tries again. So a refusal is put in its own protocol where that is known. */
async function refuse(connection: Connection, error: ProxyError): Promise<boolean> {
  const { channel, watchdog } = connection;
  const words = error.status === 403 &&
    await watchdog.wait(inItsProtocol(channel, error), FIRST_WORD_MS, noAnswer).catch(() => undefined);
  if (words) await writeRefusal(connection, words);
  else channel.close(true);
  return true;
}

async function inItsProtocol(channel: Channel, error: ProxyError): Promise<Uint8Array | undefined> {
  if (await channel.parse(peek) === HANDSHAKE_RECORD) return Uint8Array.from(ACCESS_DENIED);
  const head = await channel.parse(requestParser());
  return head && refusal(error, head);
}
