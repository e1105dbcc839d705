import { ignore, type ProxyError } from "../errors.ts";

/**
 * Bounds the waits of one connection, one at a time, with one timer. The timer is only replaced when a deadline moves
 * closer, so a short connection arms it once and a busy tunnel never touches it.
 */
export class Watchdog {
  #timer: ReturnType<typeof setTimeout> | undefined;
  #timerDue = Infinity;
  #due = Infinity;
  #period = Infinity;
  #onTimeout: (() => ProxyError) | undefined;
  #interrupt: ((error: unknown) => void) | undefined;
  #cancelled: { reason: unknown } | undefined;
  #alarm: { due: number; ring(): void } | undefined;
  readonly #onArmed: ((timer: ReturnType<typeof setTimeout>) => void) | undefined;

  constructor(onArmed?: (timer: ReturnType<typeof setTimeout>) => void) {
    this.#onArmed = onArmed;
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
      else if (this.#timerDue === Infinity && this.#due !== Infinity) reject(this.#onTimeout!());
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
  async run<T>(
    task: (signal: AbortSignal) => Promise<T>,
    { ms, onTimeout, discard }: { ms: number; onTimeout: () => ProxyError; discard?: (late: T) => void },
  ): Promise<T> {
    if (this.#cancelled) throw this.#cancelled.reason;
    const controller = new AbortController();
    const work = task(controller.signal);
    try {
      return await this.wait(work, ms, onTimeout);
    } catch (error) {
      controller.abort(error);
      work.then(discard, ignore);
      throw error;
    }
  }

  /** Gives the current wait a new limit, counted from now. */
  limit(ms: number, onTimeout: () => ProxyError): void {
    if (this.#cancelled) return;
    this.#period = ms || Infinity;
    this.#onTimeout = onTimeout;
    const now = performance.now();
    this.#due = now + this.#period;
    if (this.#due < this.#timerDue) this.#arm(now);
  }

  /** Calls `ring` in `ms`, whatever is being waited for by then. It takes the place of an earlier alarm. */
  alarm(ms: number, ring: () => void): void {
    if (this.#cancelled) return;
    const now = performance.now();
    this.#alarm = { due: now + ms, ring };
    if (this.#alarm.due < this.#timerDue) this.#arm(now);
  }

  /** Starts the current limit over, `delay` ms from now. */
  extend(delay = 0): void {
    this.#due = Math.max(this.#due, performance.now() + delay + this.#period);
  }

  /** Fails the current wait and every later one, and stops the timer. */
  cancel(reason: unknown): void {
    this.#cancelled ??= { reason };
    this.#interrupt?.(reason);
    clearTimeout(this.#timer);
  }

  /** Stops the timer for good, when nothing waits any more. */
  stop(): void {
    this.#interrupt = undefined;
    this.cancel(undefined);
  }

  #arm(now: number): void {
    clearTimeout(this.#timer);
    this.#timerDue = Math.min(this.#due, this.#alarm?.due ?? Infinity);
    if (this.#timerDue === Infinity) return;
    this.#timer = setTimeout(() => this.#check(), Math.ceil(this.#timerDue - now));
    this.#onArmed?.(this.#timer);
  }

  #check(): void {
    const now = performance.now();
    this.#timerDue = Infinity;
    const alarm = this.#alarm;
    if (alarm && now >= alarm.due) {
      this.#alarm = undefined;
      alarm.ring();
    }
    if (now >= this.#due) this.#interrupt?.(this.#onTimeout!());
    else this.#arm(now);
  }
}
