// Upstreams that cannot be reached. They are tried again in the background, so that no request has to.

import { ignore, noAnswer, type ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { Watchdog } from "../io/watchdog.ts";
import type { Upstream } from "./upstream.ts";

const PAUSE_MS = 2000;
/** An upstream that no request has wanted for this long is forgotten. */
const WANTED_MS = 3_600_000;
/** `decide` can name any number. Beyond this, requests find out for themselves. */
const MAX_OUTAGES = 32;

interface Outage {
  readonly error: ProxyError;
  readonly watchdog: Watchdog;
  wantedAt: number;
}

interface Retry {
  reach(signal: AbortSignal): Promise<Channel>;
  timeoutMs: number;
  onBack(): void;
}

export class Outages {
  readonly #byLabel = new Map<string, Outage>();
  #isStopped = false;
  /** Told when an upstream cannot be reached, and without an error when it is back. */
  onChange: (label: string, error?: ProxyError) => void = ignore;

  /** Why it could not be reached, if that is still so. */
  of({ label }: Upstream): ProxyError | undefined {
    const outage = this.#byLabel.get(label);
    if (outage) outage.wantedAt = performance.now();
    return outage?.error;
  }

  begin(upstream: Upstream, error: ProxyError, retry: Retry): void {
    if (this.#isStopped || this.#byLabel.has(upstream.label) || this.#byLabel.size === MAX_OUTAGES) return;
    const outage = { error, watchdog: new Watchdog({ onArmed: unref }), wantedAt: performance.now() };
    this.#byLabel.set(upstream.label, outage);
    this.onChange(upstream.label, error);
    this.#retry(outage, retry).then((isBack) => {
      if (this.#byLabel.get(upstream.label) !== outage) return;
      if (isBack) this.end(upstream);
      else this.#forget(upstream.label);
    });
  }

  end({ label }: Upstream): void {
    if (this.#byLabel.has(label)) this.onChange(label);
    this.#forget(label);
  }

  #forget(label: string): void {
    this.#byLabel.get(label)?.watchdog.cancel(undefined);
    this.#byLabel.delete(label);
  }

  /** Forgets them all, and with `forGood` notes no more. */
  clear({ forGood = false } = {}): void {
    this.#isStopped ||= forGood;
    for (const label of this.#byLabel.keys()) this.#forget(label);
  }

  async #retry(outage: Outage, { reach, timeoutMs: ms, onBack }: Retry): Promise<boolean> {
    const { watchdog } = outage;
    const close = (channel: Channel): void => channel.close();
    while (!watchdog.isCancelled && performance.now() - outage.wantedAt < WANTED_MS) {
      await new Promise((wake) => watchdog.guard(wake, PAUSE_MS, noAnswer));
      try {
        close(await watchdog.run(reach, { ms, onTimeout: noAnswer, discard: close }));
        onBack();
        return true;
      } catch (error) {
        // It has answered, if badly. Requests will see for themselves.
        if (!isUnreachable(error)) return true;
      }
    }
    return false;
  }
}

/** Whether nothing answered. A bad certificate is an answer, and must not send traffic round the proxy. */
export function isUnreachable(error: unknown): boolean {
  return /^(?:dns_|destination_(?:unavailable|ip_unroutable)|connection_(?:refused|timeout))/.test(Object(error).code);
}

/** Where timers can be told so, these keep no process alive. */
function unref(timer: unknown): void {
  Object(timer).unref?.();
}
