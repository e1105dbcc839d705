// The CONNECT requests of an application's own HTTP server.

import type { IncomingMessage } from "node:http";
import { badOption, usageError } from "../core/errors.ts";
import type { Field } from "../core/http/field_line.ts";
import { formatHead } from "../core/http/head.ts";
import type { WayIn } from "../core/inbound/connection.ts";
import { serveHttp1 } from "../core/inbound/http1/serve.ts";
import type { Config } from "../core/options/config.ts";
import type { Endpoint } from "../core/options/values.ts";
import { parseLocalAddress } from "../core/policy/address.ts";
import { concat } from "../core/text.ts";

/** A server of `node:http` or `node:https`. */
export interface HttpServer {
  // deno-lint-ignore no-explicit-any
  on(event: string, listener: (...args: any[]) => void): unknown;
  // deno-lint-ignore no-explicit-any
  off(event: string, listener: (...args: any[]) => void): unknown;
  listenerCount(event: string): number;
  emit(event: string, ...args: unknown[]): unknown;
  address(): { address: string; port: number } | string | null;
}

export function checkAttachable(server: HttpServer): void {
  if (typeof Object(server).address !== "function" || typeof server.listenerCount !== "function") {
    throw usageError("`attach` takes a server of node:http or node:https, such as a framework's `app.server`");
  }
  if (server.listenerCount("connect") > 0) {
    throw badOption("attach", "something else answers this server's CONNECT requests");
  }
}

/**
 * The head is written out again for our own parser, so that it meets the same checks as any other. Gives the function
 * that stops taking them.
 */
export function takeConnects(server: HttpServer, serve: (socket: object, wayIn: WayIn) => unknown): () => void {
  function onConnect({ url, httpVersion, rawHeaders }: IncomingMessage, socket: object, early: Uint8Array): void {
    const fields = rawHeaders.flatMap((name, index): Field[] => index % 2 ? [] : [[name, rawHeaders[index + 1]]]);
    const received = concat([formatHead(`CONNECT ${url} HTTP/${httpVersion}`, fields), early]);
    serve(socket, (connection) => {
      connection.channel.unread(received);
      return serveHttp1(connection);
    });
  }
  server.on("connect", onConnect);
  return () => void server.off("connect", onConnect);
}

/** A server on a Unix socket has none, and neither has one that is not listening. */
export function endpointOf(server: HttpServer): Endpoint | undefined {
  const { address, port } = Object(server.address());
  return port ? { address: parseLocalAddress(address)!, port } : undefined;
}

/** These come before a request's head, which the server has read by then. */
export function refuseOwnPreamble({ settings }: Config): void {
  const name = (["tlsCert", "proxyProtocol", "socks", "http2"] as const).find((name) => settings[name]);
  if (name) {
    throw badOption(name, "with attach, the server reads each connection's first bytes; use handle for this");
  }
}
