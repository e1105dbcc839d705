// The connections of `fetch`, each for one request at a time.

import type net from "node:net";
import { clearTimeout, setTimeout } from "node:timers";
import { ForeignSocket } from "../../adapters/net/foreign.ts";
import { Channel } from "../../core/io/channel.ts";
import { established } from "./held_socket.ts";
import type { Opener } from "./tunnel.ts";

export interface Line {
  readonly origin: string;
  readonly socket: net.Socket;
  readonly channel: Channel;
  readonly generation: number;
  timer?: ReturnType<typeof setTimeout>;
}

export class Pool {
  readonly #open: Opener;
  readonly #idle = new Map<string, Line[]>();
  #generation = 0;

  constructor(open: Opener) {
    this.#open = open;
  }

  takeIdle(origin: string): Line | undefined {
    for (let line; (line = this.#idle.get(origin)?.at(-1));) {
      // Bytes that came meanwhile answer nothing that was asked.
      if (line.channel.hasUnread || line.socket.destroyed) this.#closeIfIdle(line);
      else if (this.#takeIfIdle(line)) return (line.socket.ref(), line);
    }
  }

  async dial(origin: string, signal: AbortSignal): Promise<Line> {
    const { hostname, port, protocol } = new URL(origin);
    const isSecure = protocol === "https:";
    const generation = this.#generation;
    const socket = this.#open(hostname, Number(port || (isSecure ? 443 : 80)), {
      options: isSecure ? { ALPNProtocols: ["http/1.1"] } : {},
      isSecure,
      sameAs: origin,
      isForHttp: true,
      giveWay: () => this.#idle.has(origin) && this.#closeIfIdle(line),
    });
    const connected = established(socket, isSecure ? "secureConnect" : "connect", signal);
    const line: Line = { origin, socket, channel: new Channel(new ForeignSocket(socket)), generation };
    await connected;
    return line;
  }

  keep(line: Line, ms: number): void {
    if (line.generation !== this.#generation || ms <= 0) return line.channel.close();
    const idle = this.#idle.get(line.origin);
    if (idle) idle.push(line);
    else this.#idle.set(line.origin, [line]);
    const close = (): void => void this.#closeIfIdle(line);
    line.timer = setTimeout(close, ms).unref();
    line.channel.watch(close);
    line.socket.unref();
  }

  /** No connection that is open now is used for another request. */
  retire(): void {
    this.#generation++;
    for (const line of [...this.#idle.values()].flat()) this.#closeIfIdle(line);
  }

  #takeIfIdle(line: Line): boolean {
    const idle = this.#idle.get(line.origin) ?? [];
    const index = idle.lastIndexOf(line);
    if (index === -1) return false;
    idle.splice(index, 1);
    if (idle.length === 0) this.#idle.delete(line.origin);
    clearTimeout(line.timer);
    return true;
  }

  #closeIfIdle(line: Line): boolean {
    if (!this.#takeIfIdle(line)) return false;
    line.channel.close();
    return true;
  }
}
