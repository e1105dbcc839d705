// Keeps a wrong password from locking its account. A 407 may also mean that only one site is forbidden.

import { remember } from "../../bounded.ts";
import { ignore } from "../../errors.ts";

export const HOLD_MINUTES = 10;
const HOLD_MS = HOLD_MINUTES * 60_000;
/** Three can lock an account. */
const MAX_FAILURES = 2;
const MAX_HELD_SITES = 1024;
/** For this long after a login has worked, any number may be under way. Otherwise one is, and the rest wait for it. */
const TRUSTED_MS = 1000;
/** A refusal comes sooner than this, so a longer silence is the site's, and the next login need not wait for it. */
const VERDICT_MS = { atFirst: 5000, onceItHasWorked: 500 };

/** Is told how one login ended, or nothing if that is unknown. With `again`, it can be repeated. */
export type Settle = (hasWorked?: boolean, again?: () => Promise<unknown>) => void;

export class Account {
  /** Until when. */
  readonly #heldSites = new Map<string, number>();
  #failures = 0;
  #failedAt = -Infinity;
  #workedAt: number | undefined;
  #underWay: Promise<unknown> | undefined;
  #repeatLastSuccess: (() => Promise<unknown>) | undefined;
  #isRepeating = false;
  #basicWithheldUntil = 0;

  /** Waits for a turn to log in. Gives nothing if the password must not be tried. */
  async turn(site: string, { isRepeat = false } = {}): Promise<Settle | undefined> {
    const settle: Settle = (hasWorked, again) => this.#settle(site, hasWorked, again);
    if (isRepeat) return settle;
    for (;; await this.#underWay) {
      const now = performance.now();
      if ((this.#heldSites.get(site) ?? 0) > now) return undefined;
      if (!this.#isRepeating && this.#failures >= MAX_FAILURES && now < this.#failedAt + HOLD_MS) return undefined;
      if (this.#failures === 0 && now < (this.#workedAt ?? -Infinity) + TRUSTED_MS) return settle;
      if (!this.#underWay) return this.#alone(settle);
    }
  }

  /** Set while the proxy is known not to take Basic, which would only show it the password. */
  get withholdsBasic(): boolean {
    return performance.now() < this.#basicWithheldUntil;
  }

  set withholdsBasic(value: boolean) {
    this.#basicWithheldUntil = value ? performance.now() + HOLD_MS : 0;
  }

  #alone(settle: Settle): Settle {
    let release!: () => void;
    const timer = setTimeout(() => release(), VERDICT_MS[this.#workedAt === undefined ? "atFirst" : "onceItHasWorked"]);
    this.#waitFor(new Promise<void>((resolve) => release = resolve));
    return (...outcome) => {
      clearTimeout(timer);
      settle(...outcome);
      release();
    };
  }

  #waitFor(work: Promise<unknown>): void {
    const done: Promise<unknown> = work.catch(ignore).then(() =>
      this.#underWay === done && (this.#underWay = undefined)
    );
    this.#underWay = done;
  }

  #settle(site: string, hasWorked?: boolean, again?: () => Promise<unknown>): void {
    if (hasWorked === undefined) return;
    if (hasWorked) {
      this.#failures = 0;
      this.#workedAt = performance.now();
      this.#repeatLastSuccess = again ?? this.#repeatLastSuccess;
      return;
    }
    this.#failedAt = performance.now();
    remember(this.#heldSites, MAX_HELD_SITES, site, this.#failedAt + HOLD_MS);
    // Only a site that is known to be allowed can tell an old password from a forbidden site.
    if (++this.#failures > 1 || !this.#repeatLastSuccess || this.#isRepeating) return;
    this.#isRepeating = true;
    this.#waitFor(this.#repeatLastSuccess().finally(() => this.#isRepeating = false));
  }
}
