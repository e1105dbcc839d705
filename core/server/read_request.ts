import { badRequest, ProxyError } from "../errors.ts";
import { fieldValue, type RequestHead, requestParser } from "../http/head.ts";
import { interpret, type ProxyRequest } from "../http/request.ts";
import { Channel } from "../io/channel.ts";
import { type Parser, parserFor, peek } from "../io/parser.ts";
import { parseAddress } from "../policy/address.ts";
import type { Connection } from "./connection.ts";
import { proxyHeader } from "./proxy_header.ts";

/** A connection that holds no slot gets this long to say what it wanted, for the record. */
const TURNED_AWAY_MS = 500;

export function tooSlow(): ProxyError {
  return new ProxyError("http_request_error", "the request head did not arrive in time", {
    status: 408,
    detail: "see --head-timeout",
  });
}

/** Gives `undefined` if the client closes without beginning a request. */
export async function readRequest(connection: Connection): Promise<ProxyRequest | undefined> {
  const { engine, watchdog, turnedAway } = connection;
  if (connection.requestsServed > 0 && engine.closing) return undefined;
  let head: RequestHead | undefined;
  connection.awaitingHead = true;
  try {
    const ms = turnedAway ? TURNED_AWAY_MS : connection.config.settings.headTimeout;
    head = await watchdog.wait(readHead(connection), ms, turnedAway ? () => turnedAway : tooSlow);
  } catch (error) {
    if (error instanceof ProxyError && error.code === "connection_terminated") connection.client.close();
    throw error;
  } finally {
    connection.awaitingHead = false;
  }
  if (!head && !connection.exchange) return undefined;
  if (!head) throw badRequest("the request ended before its head did");

  const exchange = connection.begin();
  connection.config = engine.config;
  connection.version = head.version;
  exchange.method = head.method;
  const request = interpret(head);
  exchange.host = request.target.host;
  exchange.port = request.target.port;
  if (turnedAway) throw turnedAway;
  if (fieldValue(head.fields, "via")?.includes(engine.name)) {
    throw new ProxyError("proxy_loop_detected", "the request has already passed this proxy", {
      detail: "see --upstream",
    });
  }
  connection.watchClient();
  return request;
}

function readHead(connection: Connection): Promise<RequestHead | undefined> {
  const { balancers, tls } = connection.config;
  const hasPreamble = connection.requestsServed === 0 && (balancers || tls);
  return hasPreamble ? readHeadAfterPreamble(connection) : parseHead(connection);
}

function parseHead(connection: Connection): Promise<RequestHead | undefined> {
  const parser = requestParser();
  return connection.client.parse((chunk) => {
    // A stray line end, as some clients send after a body, is no request yet.
    if (connection.awaitingHead && chunk.some((byte) => byte !== 0x0d && byte !== 0x0a)) connection.begin();
    return parser(chunk);
  });
}

/** A PROXY header and a TLS handshake may come first. Neither is a request: alone, only their failure is recorded. */
async function readHeadAfterPreamble(connection: Connection): Promise<RequestHead | undefined> {
  const { balancers, tls } = connection.config;
  const address = parseAddress(connection.address);
  if (address && balancers?.find(address)) {
    const header = await parsePreamble(connection, parserFor(proxyHeader()));
    if (!header) return undefined;
    connection.address = header.source?.text ?? connection.address;
    connection.exchange = undefined;
  }
  if (tls) {
    const firstByte = await parsePreamble(connection, peek);
    if (firstByte === undefined) return undefined;
    if (firstByte !== 0x16) throw badRequest("this proxy speaks TLS; use https:// in its URL");
    await acceptTls(connection);
    connection.exchange = undefined;
  }
  return await parseHead(connection);
}

function parsePreamble<T>(connection: Connection, parser: Parser<T>): Promise<T | undefined> {
  return connection.client.parse((chunk) => {
    if (!connection.awaitingHead) throw tooSlow();
    connection.begin();
    return parser(chunk);
  });
}

async function acceptTls(connection: Connection): Promise<void> {
  const { client, config, engine } = connection;
  connection.inTlsHandshake = true;
  const { socket, commonName } = await engine.network.acceptTls!(client.detach(), config.tls!);
  connection.client = new Channel(socket);
  connection.inTlsHandshake = false;
  if (client.closed) connection.client.close();
  const { clientCa: ca } = config.tls!;
  if (!ca) return;
  if (!commonName) {
    throw new ProxyError("tls_certificate_error", "the client's certificate has no common name", { status: 403 });
  }
  connection.certificate = { name: commonName, ca };
}
