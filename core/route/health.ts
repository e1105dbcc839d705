import type { Upstream } from "./upstream.ts";

const SKIP_MS = 30_000;
/** `decide` can name any number of upstreams. */
const MAX_REMEMBERED = 1024;

/** Remembers which upstreams did not work lately. */
export class UpstreamHealth {
  readonly #deadUntil = new Map<string, number>();

  /** The dead go last, not away: trying them is better than failing untried. */
  inOrder(upstreams: readonly Upstream[]): readonly Upstream[] {
    const now = performance.now();
    const isDead = ({ label }: Upstream): number => Number((this.#deadUntil.get(label) ?? 0) > now);
    return upstreams.toSorted((a, b) => isDead(a) - isDead(b));
  }

  markDead(upstream: Upstream): void {
    this.markAlive(upstream);
    if (this.#deadUntil.size === MAX_REMEMBERED) this.#deadUntil.delete(this.#deadUntil.keys().next().value!);
    this.#deadUntil.set(upstream.label, performance.now() + SKIP_MS);
  }

  markAlive({ label }: Upstream): void {
    this.#deadUntil.delete(label);
  }
}
