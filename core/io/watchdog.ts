import type { ProxyError } from "../errors.ts";
import type { Place } from "../linked_set.ts";
import { ROUND_MS, type SharedTimer, type Sleeper } from "./shared_timer.ts";

/** A timer that is this late shows that the process did not run. What came meanwhile gets as long to be read. */
const LATE_MS = 100;

interface WatchdogOptions {
  /** Takes the place of the timer while the deadline is far. */
  sharedTimer?: SharedTimer;
  onArmed?(timer: ReturnType<typeof setTimeout>): void;
}

/**
 * Bounds the waits of one connection, one at a time, with one timer. The timer is only replaced when a deadline moves
 * closer, so a busy tunnel never touches it.
 */
export class Watchdog implements Sleeper {
  wakesAt = Infinity;
  readonly #options: WatchdogOptions;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #place: Place<Sleeper> | undefined;
  #due = Infinity;
  /** A deadline that has been put off once, and is not again. */
  #putOffTo: number | undefined;
  #period = Infinity;
  #onTimeout: (() => ProxyError) | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  #cancelled: { reason: unknown } | undefined;
  #alarm: { due: number; ring(): void } | undefined;

  constructor(options: WatchdogOptions = {}) {
    this.#options = options;
  }

  get isCancelled(): boolean {
    return this.#cancelled !== undefined;
  }

  /** Waits for `work`, for `ms` at most (0: no limit). */
  wait<T>(work: Promise<T>, ms: number, onTimeout: () => ProxyError): Promise<T> {
    return new Promise((resolve, reject) => {
      work.then(resolve, reject);
      this.guard(reject, ms, onTimeout);
    });
  }

  /** Waits for `work` for what is left of the current limit. */
  within<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      work.then(resolve, reject);
      if (this.#cancelled) reject(this.#cancelled.reason);
      else if (this.wakesAt === Infinity && this.#due !== Infinity) reject(this.#onTimeout!());
      else this.#interrupt = reject;
    });
  }

  /** Calls `interrupt` if the limit passes or the connection is cancelled, until the next wait takes its place. */
  guard(interrupt: (error: unknown) => void, ms: number, onTimeout: () => ProxyError): void {
    if (this.#cancelled) return interrupt(this.#cancelled.reason);
    this.#interrupt = interrupt;
    this.limit(ms, onTimeout);
  }

  /** Like `wait`, for work that can be told to stop. A result that comes too late all the same goes to `discard`. */
  run<T>(
    task: (signal: AbortSignal) => Promise<T>,
    { ms, onTimeout, discard }: { ms: number; onTimeout: () => ProxyError; discard?: (late: T) => void },
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#cancelled) throw this.#cancelled.reason;
      const controller = new AbortController();
      let isOver = false;
      const fail = (error: unknown): void => {
        if (isOver) return;
        isOver = true;
        reject(error);
        controller.abort(error);
      };
      task(controller.signal).then((result) => {
        if (isOver) return discard?.(result);
        isOver = true;
        resolve(result);
      }, fail);
      this.guard(fail, ms, onTimeout);
    });
  }

  /** Gives the current wait a new limit, counted from now. */
  limit(ms: number, onTimeout: () => ProxyError): void {
    if (this.#cancelled) return;
    this.#period = ms || Infinity;
    this.#onTimeout = onTimeout;
    const now = performance.now();
    this.#due = now + this.#period;
    if (this.#due < this.wakesAt) this.#arm(now);
  }

  /** Calls `ring` in `ms`, whatever is being waited for by then. It takes the place of an earlier alarm. */
  alarm(ms: number, ring: () => void): void {
    if (this.#cancelled) return;
    const now = performance.now();
    this.#alarm = { due: now + ms, ring };
    if (this.#alarm.due < this.wakesAt) this.#arm(now);
  }

  /** Starts the current limit over, `delay` ms from now. */
  extend(delay = 0): void {
    this.#due = Math.max(this.#due, performance.now() + delay + this.#period);
  }

  /** Fails the current wait and every later one, and stops the timer. */
  cancel(reason: unknown): void {
    this.#cancelled ??= { reason };
    this.#interrupt?.(reason);
    this.#disarm();
  }

  /** Stops the timer for good, when nothing waits any more. */
  stop(): void {
    this.#interrupt = undefined;
    this.cancel(undefined);
  }

  /** Does what is due, and sleeps until what is next. */
  wake(): void {
    const now = performance.now();
    this.#disarm();
    const alarm = this.#alarm;
    if (alarm && now >= alarm.due) {
      this.#alarm = undefined;
      alarm.ring();
    }
    if (now > this.#due + LATE_MS && this.#due !== this.#putOffTo) this.#due = this.#putOffTo = now + LATE_MS;
    if (now >= this.#due) this.#interrupt?.(this.#onTimeout!());
    else this.#arm(now);
  }

  #arm(now: number): void {
    const { sharedTimer, onArmed } = this.#options;
    this.#disarm();
    this.wakesAt = Math.min(this.#due, this.#alarm?.due ?? Infinity);
    if (this.wakesAt === Infinity) return;
    if (sharedTimer && this.wakesAt - now > ROUND_MS) return void (this.#place = sharedTimer.add(this));
    this.#timer = setTimeout(() => this.wake(), Math.ceil(this.wakesAt - now));
    onArmed?.(this.#timer);
  }

  #disarm(): void {
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    if (this.#place) this.#options.sharedTimer!.remove(this.#place);
    this.#timer = this.#place = undefined;
    this.wakesAt = Infinity;
  }
}

/** For background work: where timers can be told so, this one keeps no process alive. */
export function unrefTimer(timer: unknown): void {
  Object(timer).unref?.();
}
