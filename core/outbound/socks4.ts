import { ProxyError } from "../errors.ts";
import type { Login } from "../http/basic.ts";
import type { Channel } from "../io/channel.ts";
import type { Grammar } from "../io/parser.ts";
import { addressBytes } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import { toBytes } from "../text.ts";
import { exchange } from "./socks.ts";

const VERSION = 4;
const CONNECT = 1;
const REPLY = { granted: 90, failed: 91 };
/** In SOCKS4a, an address in 0.0.0.0/24 says that a name follows. */
const NAME_FOLLOWS = [0, 0, 0, 1];

/** Asks a SOCKS4 or SOCKS4a proxy for a tunnel. Gives its refusal, if any. */
export async function socks4Handshake(
  channel: Channel,
  target: Target,
  login?: Login,
): Promise<ProxyError | undefined> {
  const { host, address, port } = target;
  const user = [...toBytes(login?.name ?? ""), 0];
  const destination = address?.family === 4 && address.bits > 0xffn
    ? [...addressBytes(address), ...user]
    : [...NAME_FOLLOWS, ...user, ...toBytes(host), 0];
  const code = await exchange(channel, [VERSION, CONNECT, port >> 8, port & 0xff, ...destination], socks4Reply());
  if (code === REPLY.granted) return undefined;
  return code === REPLY.failed
    ? new ProxyError("destination_unavailable", "the SOCKS4 proxy refused or failed")
    : new ProxyError("http_request_denied", "the SOCKS4 proxy refused: it does not know the user", { status: 502 });
}

export function* socks4Reply(): Grammar<number> {
  const [version, code] = yield 2;
  // The version should be 0, and some servers repeat the request's.
  if (version !== 0 && version !== VERSION) throw new ProxyError("http_protocol_error", "the reply is not SOCKS4");
  if (code === REPLY.granted) yield 6; // the bound port and address
  return code;
}
