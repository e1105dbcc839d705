import process from "node:process";
import { clearInterval, setInterval } from "node:timers";
import { connectionLost, ProxyError } from "../../core/errors.ts";
import { localWayIn } from "../../core/inbound/local.ts";
import { Watchdog } from "../../core/io/watchdog.ts";
import type { Target } from "../../core/policy/target.ts";
import type { Engine } from "../../core/server/engine.ts";
import { forCaller } from "./options.ts";
import { ClientSocket } from "./socket.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** The tunnels of one client. Nothing under them keeps the process alive: one timer does, while any is in use. */
export class Tunnels {
  readonly #engine: Engine;
  readonly #open = new Set<ClientSocket>();
  readonly #held = new Set<object>();
  #timer: ReturnType<typeof setInterval> | undefined;
  /** An idle tunnel's record is written when it ends, so it has to end before the process does. */
  readonly #endIdle = (): void => this.#open.forEach((socket) => socket.destroy());

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Resolves when the far side is reached, and rejects with the refusal. */
  open(target: Target, signal?: AbortSignal): Promise<ClientSocket> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      let isOpen = false;
      const watchdog = new Watchdog({ onArmed: unref });
      const socket: ClientSocket = new ClientSocket({
        hold: (isHeld) => this.#hold(socket, isHeld && this.#open.has(socket)),
        end: (reason) => watchdog.cancel(reason),
      });
      const abort = (): void => {
        reject(signal!.reason);
        watchdog.cancel(connectionLost());
      };
      const wayIn = localWayIn(target, {
        onAccept() {
          isOpen = true;
          signal?.removeEventListener("abort", abort);
          resolve(socket);
        },
        onFailure: (error) => isOpen ? socket.fail(forCaller(error)) : reject(forCaller(error)),
      });
      signal?.addEventListener("abort", abort);
      this.#add(socket);
      this.#engine.handle(socket.inner, { address: "127.0.0.1" }, { wayIn, watchdog }).then(() => {
        signal?.removeEventListener("abort", abort);
        this.#remove(socket);
        if (!isOpen) reject(new ProxyError("connection_limit_reached", "the client has too many connections"));
      });
    });
  }

  async holding(work: Promise<void>): Promise<void> {
    this.#hold(work, true);
    await work.finally(() => this.#hold(work, false));
  }

  #add(socket: ClientSocket): void {
    if (this.#open.size === 0) process.on("beforeExit", this.#endIdle);
    this.#open.add(socket);
    this.#hold(socket, true);
  }

  #remove(socket: ClientSocket): void {
    this.#open.delete(socket);
    this.#hold(socket, false);
    if (this.#open.size === 0) process.off("beforeExit", this.#endIdle);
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

function unref(timer: ReturnType<typeof setTimeout>): void {
  if (typeof timer === "number") Deno.unrefTimer(timer);
  else timer.unref();
}
