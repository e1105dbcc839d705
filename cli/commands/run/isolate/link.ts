// The Unix socket between the helper inside and the proxy outside. Each connection begins with a `Hello`.

import { Buffer } from "node:buffer";
import { setTimeout } from "node:timers";
import { StreamSocket } from "../../../../adapters/streams/stream_socket.ts";
import { ignore } from "../../../../core/errors.ts";
import { Body, bodyWriter, type ContentSink } from "../../../../core/http/body.ts";
import { STRICT } from "../../../../core/http/field_line.ts";
import { LINGER_MS } from "../../../../core/http/reply.ts";
import type { Channel } from "../../../../core/io/channel.ts";
import { type Grammar, parserFor, uint } from "../../../../core/io/parser.ts";
import type { Signal } from "../../../system/signals.ts";

export const LINK_PATH = "/run/underpass/link";
/** Holds the secret that keeps another run's command from using this run's proxy. */
export const TOKEN_VARIABLE = "UNDERPASS_LINK_TOKEN";
/** The word that starts the helper. It is no command for people. */
export const HELPER_COMMAND = "isolated-helper";

/** A number is that of a connection to a published port. */
export type Hello = { token: string; role: "control" | "proxy" | number };

export interface Plan {
  command: string[];
  env: Record<string, string | undefined>;
  cwd: string;
  proxyUrl: string;
  /** The ports on which each name's address takes connections. */
  ports: number[];
  /** Loopback ports that lead to the same on the host. */
  carried: { host: string; port: number }[];
}

export type Order = { signal: Signal } | { connection: number; port: number };
export type News = { isReady: true } | { lookedUp: string } | { status: number };

export function send(channel: Channel, message: Hello | Plan | Order | News): Promise<void> {
  const bytes = Buffer.from(`....${JSON.stringify(message)}`);
  bytes.writeUInt32BE(bytes.length - 4);
  return channel.write(bytes).catch(ignore);
}

/** Gives `undefined` at the end, or for anything that is no message. */
export function receive<Message>(channel: Channel, maxBytes: number): Promise<Message | undefined> {
  function* message(): Grammar<Message | undefined> {
    const length = uint(yield 4);
    return length > maxBytes ? undefined : Object(JSON.parse(Buffer.from(yield length).toString()));
  }
  return channel.parse(parserFor(message())).catch(() => undefined);
}

/** A Unix socket has no reset. So bytes go in chunks, and an end without the last chunk stands for one. */
export class LinkSocket extends StreamSocket {
  readonly #channel: Channel;
  readonly #incoming: Body;
  readonly #outgoing: ContentSink;
  #ended: Promise<void> | undefined;

  constructor(channel: Channel) {
    super();
    this.#channel = channel;
    this.#incoming = new Body(channel, "chunked", STRICT);
    this.#outgoing = bodyWriter(channel, "chunked");
  }

  protected demand(): void {
    this.#incoming.read().then(
      ({ done, value }) => done ? this.receiveFin() : this.receive(value),
      (error) => this.receiveReset(error),
    );
  }

  write(chunk: Uint8Array): Promise<void> {
    return this.#outgoing.write(chunk);
  }

  override end(): Promise<void> {
    return this.sendFin();
  }

  protected sendFin(): Promise<void> {
    return this.#ended ??= this.#outgoing.end([]);
  }

  keepAlive(): void {}

  destroy(reset: boolean): void {
    const close = (): void => this.#channel.close();
    this.receiveReset();
    if (reset) return close();
    const timer = setTimeout(close, LINGER_MS).unref();
    this.sendFin().catch(ignore).then(close).then(() => timer.close());
  }
}
