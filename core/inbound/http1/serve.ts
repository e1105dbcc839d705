import { badRequest, type ProxyError } from "../../errors.ts";
import { type RequestHead, requestParser } from "../../http/head.ts";
import { refusal } from "../../http/reply.ts";
import { interpret, type ProxyRequest } from "../../http/request.ts";
import type { Parser } from "../../io/parser.ts";
import { refuseIncoming, serveRequest, turnAway } from "../../pipeline/pipeline.ts";
import type { Incoming } from "../../pipeline/request.ts";
import type { Connection } from "../connection.ts";
import { writeRefusal } from "../write_refusal.ts";
import { type Captured, Http1Request } from "./request.ts";

/** How many 407s one connection may get under `authKeepAlive`. */
const MAX_CHALLENGES = 3;

/** The first byte of a request. A stray line end, as some clients send after a body, is none yet. */
export const requestStart: Parser<number> = (chunk) => {
  const start = chunk.findIndex((byte) => byte !== 0x0d && byte !== 0x0a);
  return start < 0 ? undefined : { value: chunk[start], rest: start === 0 ? chunk : chunk.subarray(start) };
};

/** HTTP/1.0 and 1.1: one request after another, for as long as each allows a next. */
export async function serveHttp1(connection: Connection, captured?: Captured): Promise<void> {
  const { state, turnedAway } = connection;
  let challenges = 0;
  do {
    const startedAt = performance.now();
    let head: RequestHead | undefined;
    let parsed: ProxyRequest;
    try {
      head = await connection.read(requestParser());
      if (!head) throw badRequest("the request ended before its head did");
      parsed = interpret(
        captured && head.target.startsWith("/") ? { ...head, target: captured.origin + head.target } : head,
      );
    } catch (error) {
      return refuseIncoming(state, unreadable(connection, startedAt, head), error);
    }
    const mayRetryLogin = Boolean(state.config.settings.authKeepAlive) && challenges + 1 < MAX_CHALLENGES;
    const request = new Http1Request(connection, parsed, { startedAt, mayRetryLogin, captured });
    await (turnedAway ? turnAway(state, request, turnedAway) : serveRequest(state, request));
    if (request.wasChallenged) challenges++;
    else if (!request.message?.mayBeFollowed) return;
    if (state.isDraining || connection.channel.closed) return;
    connection.expectRequest();
  } while (await connection.begins(requestStart, { isFirst: false }) !== undefined && !connection.channel.hasEnded);
}

/** Bytes that never became a request. They are refused in HTTP/1, which a person is most likely to be shown. */
export function unreadable(connection: Connection, startedAt: number, head?: RequestHead): Incoming {
  const { version, method } = head ?? {};
  const refuse = (error: ProxyError): Promise<boolean> => {
    if (error.code === "connection_terminated") connection.channel.close();
    return writeRefusal(connection, refusal(error, { version, method }));
  };
  return { client: connection.client, startedAt, protocol: version && `http/${version}`, method, refuse };
}
