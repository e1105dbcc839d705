import { remember } from "../bounded.ts";
import { authority, type Target } from "../policy/target.ts";
import type { Upstream } from "./upstream.ts";

const SKIP_MS = 30_000;
/** `decide` can name any number of upstreams, and clients any number of targets. */
const MAX_REMEMBERED = 1024;

/** Remembers which upstreams did not work lately. */
export class UpstreamHealth {
  /** Until when an upstream is skipped: by its label for every target, or by label and target for one. */
  readonly #skipped = new Map<string, number>();
  /** The host that an upstream last failed for, if it has answered nobody since. */
  readonly #suspected = new Map<string, string>();

  /** The dead go last, not away: trying them is better than failing untried. */
  inOrder(upstreams: readonly Upstream[], target: Target): readonly Upstream[] {
    const now = performance.now();
    const isSkipped = (key: string): boolean => (this.#skipped.get(key) ?? 0) > now;
    const isDead = (upstream: Upstream): number =>
      Number(isSkipped(upstream.label) || isSkipped(pair(upstream, target)));
    return upstreams.toSorted((a, b) => isDead(a) - isDead(b));
  }

  unreachable({ label }: Upstream): void {
    remember(this.#skipped, MAX_REMEMBERED, label, performance.now() + SKIP_MS);
  }

  /**
   * It was reached, and gave no answer. The cause may lie with the target, so other targets' traffic moves only when
   * that happens for two hosts in a row. A target may also just be slow, so one silence does not move even its own.
   */
  gaveNoAnswer(upstream: Upstream, target: Target, { wasSilent = false } = {}): void {
    const suspectedFor = this.#suspected.get(upstream.label);
    remember(this.#suspected, MAX_REMEMBERED, upstream.label, target.host);
    if (suspectedFor !== undefined && suspectedFor !== target.host) return this.unreachable(upstream);
    const isFirstSilence = wasSilent && !this.#skipped.has(pair(upstream, target));
    remember(this.#skipped, MAX_REMEMBERED, pair(upstream, target), isFirstSilence ? 0 : performance.now() + SKIP_MS);
  }

  answered(upstream: Upstream, target: Target): void {
    this.#suspected.delete(upstream.label);
    this.#skipped.delete(upstream.label);
    this.#skipped.delete(pair(upstream, target));
  }
}

function pair({ label }: Upstream, target: Target): string {
  return `${label} ${authority(target)}`;
}
