// What is known of how each upstream is working.

import { remember } from "../bounded.ts";
import { ignore, noAnswer, type ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { unrefTimer, Watchdog } from "../io/watchdog.ts";
import { authority, type Target } from "../policy/target.ts";
import type { Upstream } from "./upstream.ts";

const DEMOTED_MS = 30_000;
const RETRY_PAUSE_MS = 2000;
/** An upstream that no request has wanted for this long is no longer tried in the background. */
const WANTED_MS = 3_600_000;
/** `decide` can name any number of upstreams and logins, and clients any number of targets. */
const MAX = { upstreams: 1024, retried: 32, demotions: 256 };
/** The demotion that holds for every login and target. */
const EVERYONE = "";

interface State {
  /** Until when it goes to the back of the line: for everyone, for one login, or for one login and target. */
  readonly demoted: Map<string, number>;
  /** The host that each login last got no answer for, if it has had none since. */
  readonly suspected: Map<string, string>;
  /** Set while it cannot be reached, and is tried again in the background so that no request has to. */
  outage?: { readonly error: ProxyError; readonly watchdog: Watchdog; wantedAt: number };
}

export interface Retry {
  reach(signal: AbortSignal): Promise<Channel>;
  timeoutMs: number;
}

export class UpstreamHealth {
  /** By label. An upstream that works has none. */
  readonly #states = new Map<string, State>();
  #retried = 0;
  #isStopped = false;
  /** Told when an upstream cannot be reached, and without an error when it is back. */
  onChange: (label: string, error?: ProxyError) => void = ignore;

  /** The dead go last, not away: trying them is better than failing untried. */
  inOrder(upstreams: readonly Upstream[], target: Target): readonly Upstream[] {
    if (this.#states.size === 0) return upstreams;
    const now = performance.now();
    const isDemoted = (upstream: Upstream): boolean => {
      const { outage, demoted } = this.#states.get(upstream.label) ?? {};
      return outage !== undefined ||
        [EVERYONE, ...keysOf(upstream, target)].some((key) => (demoted?.get(key) ?? 0) > now);
    };
    return upstreams.toSorted((a, b) => Number(isDemoted(a)) - Number(isDemoted(b)));
  }

  /** Why it could not be reached, if that is still so. */
  outageOf({ label }: Upstream): ProxyError | undefined {
    const outage = this.#states.get(label)?.outage;
    if (outage) outage.wantedAt = performance.now();
    return outage?.error;
  }

  /** No connection could be made. With `retry`, it is tried again until one can. */
  unreachable({ label }: Upstream, error: ProxyError, retry?: Retry): void {
    const state = this.#stateOf(label);
    demote(state, EVERYONE);
    if (!retry || state.outage || this.#isStopped || this.#retried === MAX.retried) return;
    const outage = state.outage = {
      error,
      watchdog: new Watchdog({ onArmed: unrefTimer }),
      wantedAt: performance.now(),
    };
    this.#retried++;
    this.onChange(label, error);
    tryUntilBack(outage, retry).then((isBack) => {
      if (state.outage !== outage) return;
      if (isBack) this.reached({ label });
      else this.#endOutage(state);
    });
  }

  reached({ label }: Pick<Upstream, "label">): void {
    const state = this.#states.get(label);
    if (!state) return;
    if (state.outage) this.onChange(label);
    this.#endOutage(state);
    state.demoted.delete(EVERYONE);
  }

  /**
   * It was reached, and gave no answer. The cause may lie with the target, so a login's other traffic moves only when
   * that happens for two hosts in a row. A target may also just be slow, so one silence does not move even its own.
   */
  gaveNoAnswer(upstream: Upstream, target: Target, { wasSilent = false } = {}): void {
    const [state, [login, pair]] = [this.#stateOf(upstream.label), keysOf(upstream, target)];
    const suspectedFor = state.suspected.get(login) ?? target.host;
    remember(state.suspected, MAX.demotions, login, target.host);
    if (suspectedFor !== target.host) demote(state, login);
    else demote(state, pair, wasSilent && !state.demoted.has(pair) ? -Infinity : DEMOTED_MS);
  }

  answered(upstream: Upstream, target: Target): void {
    const state = this.#states.get(upstream.label);
    if (!state) return;
    const [login, pair] = keysOf(upstream, target);
    state.suspected.delete(login);
    for (const key of [login, pair]) state.demoted.delete(key);
    if (!state.outage && state.demoted.size + state.suspected.size === 0) this.#states.delete(upstream.label);
  }

  /** Stops trying in the background, and with `forGood` never begins again. */
  stopRetrying({ forGood = false } = {}): void {
    this.#isStopped ||= forGood;
    for (const state of this.#states.values()) this.#endOutage(state);
  }

  #stateOf(label: string): State {
    const state = this.#states.get(label) ?? { demoted: new Map(), suspected: new Map() };
    if (!this.#states.has(label) && this.#states.size === MAX.upstreams) {
      this.#endOutage(this.#states.values().next().value!);
    }
    remember(this.#states, MAX.upstreams, label, state);
    return state;
  }

  #endOutage(state: State): void {
    if (!state.outage) return;
    state.outage.watchdog.cancel(undefined);
    state.outage = undefined;
    this.#retried--;
  }
}

/** A gateway may give each login an exit of its own, so one login's trouble is not another's. */
function keysOf({ login }: Upstream, target: Target): [login: string, pair: string] {
  const key = JSON.stringify(login ?? null);
  return [key, `${key} ${authority(target)}`];
}

function demote({ demoted }: State, key: string, ms = DEMOTED_MS): void {
  remember(demoted, MAX.demotions, key, performance.now() + ms);
}

async function tryUntilBack(outage: NonNullable<State["outage"]>, { reach, timeoutMs: ms }: Retry): Promise<boolean> {
  const { watchdog } = outage;
  const close = (channel: Channel): void => channel.close();
  while (!watchdog.isCancelled && performance.now() - outage.wantedAt < WANTED_MS) {
    await new Promise((wake) => watchdog.guard(wake, RETRY_PAUSE_MS, noAnswer));
    try {
      close(await watchdog.run(reach, { ms, onTimeout: noAnswer, discard: close }));
      return true;
    } catch (error) {
      // It has answered, if badly, or the fault is ours. Requests will see for themselves.
      if (!isUnreachable(error)) return true;
    }
  }
  return false;
}

/** Whether nothing answered. A bad certificate is an answer, and must not send traffic round the proxy. */
export function isUnreachable(error: unknown): boolean {
  return /^(?:dns_|destination_(?:unavailable|ip_unroutable)|connection_(?:refused|timeout))/.test(Object(error).code);
}
