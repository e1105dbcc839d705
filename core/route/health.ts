import { makeRoom } from "../bounded.ts";
import type { Upstream } from "./upstream.ts";

const SKIP_MS = 30_000;
/** `decide` can name any number of upstreams. */
const MAX_REMEMBERED = 1024;

/** Remembers which upstreams did not work lately. */
export class UpstreamHealth {
  /** Those whose last attempt failed, each with the time until which it is skipped. */
  readonly #failing = new Map<string, number>();

  /** The dead go last, not away: trying them is better than failing untried. */
  inOrder(upstreams: readonly Upstream[]): readonly Upstream[] {
    const now = performance.now();
    const isDead = ({ label }: Upstream): number => Number((this.#failing.get(label) ?? 0) > now);
    return upstreams.toSorted((a, b) => isDead(a) - isDead(b));
  }

  /** An upstream that was reached and then kept silent may only be waiting for a slow target. That takes two in a row. */
  failed({ label }: Upstream, { mayBeTarget = false } = {}): void {
    const hadFailed = this.#failing.delete(label);
    makeRoom(this.#failing, MAX_REMEMBERED);
    this.#failing.set(label, mayBeTarget && !hadFailed ? 0 : performance.now() + SKIP_MS);
  }

  answered({ label }: Upstream): void {
    this.#failing.delete(label);
  }
}
