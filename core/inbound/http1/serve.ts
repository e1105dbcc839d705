import { badRequest, type ProxyError } from "../../errors.ts";
import { type RequestHead, requestParser } from "../../http/head.ts";
import { refusal } from "../../http/reply.ts";
import { interpret, type ProxyRequest } from "../../http/request.ts";
import type { Parser } from "../../io/parser.ts";
import { refuseAttempt, serveRequest } from "../../path/path.ts";
import type { Attempt } from "../../path/request.ts";
import type { Connection } from "../connection.ts";
import { sayLastWord } from "../last_word.ts";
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
  const { shared, turnedAway } = connection;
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
      return refuseAttempt(shared, unreadAttempt(connection, startedAt, head), error);
    }
    const mayRetryLogin = Boolean(shared.config.settings.authKeepAlive) && challenges + 1 < MAX_CHALLENGES;
    const request = new Http1Request(connection, parsed, { startedAt, mayRetryLogin, captured });
    await (turnedAway ? refuseAttempt(shared, request, turnedAway) : serveRequest(shared, request));
    if (request.wasChallenged) challenges++;
    else if (!request.message?.mayBeFollowed) return;
    if (shared.isDraining || connection.channel.closed) return;
    connection.expectRequest();
  } while (await connection.begins(requestStart, { isFirst: false }) !== undefined);
}

/** Bytes that never became a request. They are refused in HTTP/1, which a person is most likely to be shown. */
export function unreadAttempt(connection: Connection, startedAt: number, head?: RequestHead): Attempt {
  const { version, method } = head ?? {};
  const refuse = (error: ProxyError): Promise<boolean> => {
    if (error.code === "connection_terminated") connection.channel.close();
    return sayLastWord(connection, refusal(error, { version, method }));
  };
  return { client: connection.client, startedAt, protocol: version && `http/${version}`, method, refuse };
}
