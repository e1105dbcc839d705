// A PROXY header and a TLS handshake come before any way in. Neither is a request: only their failure is recorded.

import { badRequest, ignore, ProxyError } from "../errors.ts";
import type { Connection } from "../inbound/connection.ts";
import { unreadable } from "../inbound/http1/serve.ts";
import { Channel } from "../io/channel.ts";
import { parserFor } from "../io/parser.ts";
import type { Config } from "../options/config.ts";
import { refuseIncoming } from "../pipeline/pipeline.ts";
import { parseAddress } from "../policy/address.ts";
import { proxyHeader } from "./proxy_header.ts";

const TLS_ALERT = 0x15;
const TLS_HANDSHAKE = 0x16;

/** Gives false if the connection goes no further. */
export async function readPreamble(connection: Connection): Promise<boolean> {
  const { balancers, tls } = connection.state.config;
  const address = parseAddress(connection.client.address);
  if (address && balancers?.find(address) && !await readPart(connection, () => readProxyHeader(connection))) {
    return false;
  }
  return !tls || readPart(connection, (firstByte) => acceptTls(connection, tls, firstByte));
}

async function readPart(connection: Connection, read: (firstByte: number) => Promise<void>): Promise<boolean> {
  const firstByte = await connection.begins();
  if (firstByte === undefined) return false;
  const startedAt = performance.now();
  try {
    await read(firstByte);
    return true;
  } catch (error) {
    await refuseIncoming(connection.state, unreadable(connection, startedAt), error);
    return false;
  }
}

async function readProxyHeader(connection: Connection): Promise<void> {
  const header = await connection.read(parserFor(proxyHeader()));
  if (!header) throw badRequest("the connection ended within its PROXY header");
  if (header.source) connection.client = { ...connection.client, address: header.source.text };
}

async function acceptTls(connection: Connection, tls: NonNullable<Config["tls"]>, firstByte: number): Promise<void> {
  const { channel: transport, state, watchdog } = connection;
  if (firstByte === TLS_ALERT) {
    throw new ProxyError("tls_protocol_error", "the client began with a TLS alert", { status: 400 });
  }
  if (firstByte !== TLS_HANDSHAKE) throw badRequest("this proxy speaks TLS; use https:// in its URL");
  const handshake = state.network.acceptTls!(transport.detach(), tls);
  const { socket, commonName } = await watchdog.within(handshake).catch((error) => {
    // Halfway through a handshake, the client could read no refusal.
    transport.close();
    handshake.then(({ socket }) => new Channel(socket).close(), ignore);
    throw error;
  });
  connection.channel = new Channel(socket);
  if (tls.clientCa) connection.client = { ...connection.client, certificate: { name: commonName, ca: tls.clientCa } };
}
