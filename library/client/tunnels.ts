import process from "node:process";
import { clearInterval, setInterval } from "node:timers";
import { ProxyError } from "../../core/errors.ts";
import { localWayIn } from "../../core/inbound/local.ts";
import { Watchdog } from "../../core/io/watchdog.ts";
import type { Wishes } from "../../core/path/request.ts";
import type { Target } from "../../core/policy/target.ts";
import type { Engine } from "../../core/server/engine.ts";
import { forCaller } from "./options.ts";
import { ClientSocket } from "./socket.ts";
import { PeerReset } from "./system_errors.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

export interface TunnelOptions {
  wishes?: Wishes;
  /** Closes the connection if it is only being kept for later, and says whether it did. */
  giveWay?(): boolean;
}

interface Tunnel {
  readonly giveWay: TunnelOptions["giveWay"];
  /** Resolves when its slot is free. */
  readonly ended: Promise<void>;
  /** Set once another is waiting for that slot. */
  hasHeir?: true;
}

/** Of all clients. An idle tunnel's record is written when it ends, so it has to end before the process does. */
const everyOpen = new Map<ClientSocket, Tunnel>();

function endAll(): void {
  for (const [socket, { giveWay }] of everyOpen) if (!giveWay?.()) socket.endUnnoticed();
}

/** The tunnels of one client. Nothing under them keeps the process alive: one timer does, while any is in use. */
export class Tunnels {
  readonly #engine: Engine;
  readonly #open = new Map<ClientSocket, Tunnel>();
  readonly #held = new Set<object>();
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Gives a socket that is still connecting. A refusal is its error. */
  open(target: Target, { wishes, giveWay }: TunnelOptions = {}): ClientSocket {
    const watchdog = new Watchdog({ onArmed: unref });
    const socket: ClientSocket = new ClientSocket({
      hold: (isHeld) => this.#hold(socket, isHeld && this.#open.has(socket)),
      end: (reason) => watchdog.cancel(reason ?? (socket.connecting ? givenUp() : undefined)),
    });
    let isOpen = false;
    let isAnswered = false;
    const wayIn = localWayIn(target, {
      wishes,
      onAccept({ channel }) {
        isOpen = isAnswered = true;
        queueMicrotask(() => socket.opened(target, () => channel.ends()));
      },
      onFailure(error) {
        isAnswered = true;
        if (socket.destroyed) return;
        const isPeers = isOpen && error.code === "connection_terminated" && !watchdog.isCancelled;
        socket.fail(isPeers ? new PeerReset() : forCaller(error));
      },
    });
    const carry = async (): Promise<void> => {
      await this.#engine.handle(socket.inner, { address: "127.0.0.1" }, { wayIn, watchdog });
      this.#remove(socket);
      if (!isAnswered) socket.fail(new ProxyError("connection_limit_reached", "the client has too many connections"));
    };
    const room = this.#makeRoom();
    this.#add(socket, { giveWay, ended: room ? room.then(carry) : carry() });
    return socket;
  }

  /** At a limit, the oldest connection that is closing or idle gives up its slot. */
  #makeRoom(): Promise<void> | undefined {
    const { maxConnections, maxPerClient } = this.#engine.state.config.settings;
    if (this.#open.size < Math.min(maxConnections, maxPerClient || Infinity)) return undefined;
    const candidates = [...this.#open].filter(([, { hasHeir }]) => !hasHeir);
    const [, leaving] = candidates.find(([{ top }]) => top.destroyed) ??
      candidates.find(([, { giveWay }]) => giveWay?.()) ?? [];
    if (leaving) leaving.hasHeir = true;
    return leaving?.ended;
  }

  async holding(work: Promise<void>): Promise<void> {
    this.#hold(work, true);
    await work.finally(() => this.#hold(work, false));
  }

  #add(socket: ClientSocket, tunnel: Tunnel): void {
    if (everyOpen.size === 0) process.on("beforeExit", endAll);
    everyOpen.set(socket, tunnel);
    this.#open.set(socket, tunnel);
    this.#hold(socket, true);
  }

  #remove(socket: ClientSocket): void {
    this.#open.delete(socket);
    this.#hold(socket, false);
    everyOpen.delete(socket);
    if (everyOpen.size === 0) process.off("beforeExit", endAll);
  }

  #hold(user: object, isHeld: boolean): void {
    if (isHeld) this.#held.add(user);
    else this.#held.delete(user);
    if (this.#held.size > 0) return void (this.#timer ??= setInterval(() => {}, LONGEST_TIMER_MS)).ref();
    this.#timer?.unref();
    if (this.#open.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}

function givenUp(): ProxyError {
  return new ProxyError("connection_terminated", "the caller gave up");
}

function unref(timer: ReturnType<typeof setTimeout>): void {
  if (typeof timer === "number") Deno.unrefTimer(timer);
  else timer.unref();
}
