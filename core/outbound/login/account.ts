// Keeps a wrong password from locking its account.

import { remember } from "../../bounded.ts";

/** Three can lock an account. */
const MAX_FAILURES = 2;
/** Windows forgets failed logins only after a quiet time, which is commonly 15 or 30 minutes. */
const HOLD_MS = 3_600_000;
/** A 407 may only mean that one resource is forbidden. Asking for that again must not use up the second try. */
const RESOURCE_HOLD_MS = 600_000;
const MAX_HELD_RESOURCES = 1024;
const MAX_CHECKS = 8;
/** For this long after a proof, any number of logins may be under way. */
const PROOF_LASTS_MS = 1000;
/** A login that has waited this long for another's slow site has the password checked in the meantime. */
const CHECK_AFTER_MS = 500;

const ACCOUNT_HELD =
  "two logins were refused, so the password is not sent again until it changes, an hour has passed, or " +
  "Underpass is restarted or gets SIGHUP";
const RESOURCE_HELD = "the login was refused for this target, so it is not sent for it again for 10 minutes; " +
  "the target is forbidden, or the name or password is wrong";

/** What an answer shows of the password. Many answers show nothing. */
export type Verdict = "accepted" | "refused" | undefined;

/** Logs in again, harmlessly, where a request has worked. That tells a wrong password from a forbidden resource. */
export type Check = () => Promise<Verdict>;

export interface Outcome {
  verdict?: Verdict;
  /** Whether the resource may be what was refused. */
  blamesResource?: boolean;
  /** Set if the request worked. */
  check?: Check;
}

/** The right to send the password once. It is called when that has ended, however it ended. */
export type Turn = (outcome: Outcome) => void;

/** Failed logins, and those whose verdict is still open, are never more than `MAX_FAILURES` without a fresh proof. */
export class Account {
  /** Until when. */
  readonly #heldResources = new Map<string, number>();
  readonly #open = new Set<Turn>();
  readonly #waiting = new Set<() => void>();
  #failures = 0;
  #failedAt = -Infinity;
  #provedAt = -Infinity;
  /** Counts the refusals, as a proof says nothing of one that came after its login was sent. */
  #refusals = 0;
  /** By resource. The last that proved the password comes first. The others only worked, and may need no login. */
  readonly #checks = new Map<string, Check>();

  /** For a password that is sent unasked. That can prove nothing, so it is sent only while nothing is in doubt. */
  turnAtOnce(resource: string): Turn | undefined {
    const isClear = this.#failures === 0 && !this.#holdOn(resource) && (this.#isProved || this.#open.size === 0);
    return isClear ? this.#give(resource) : undefined;
  }

  /** Waits for a turn, or gives the reason why the password must not be sent. */
  async turn(resource: string, signal: AbortSignal): Promise<Turn | string> {
    for (let hasWaitedLong = false;; hasWaitedLong = await this.#change(signal)) {
      signal.throwIfAborted();
      const hold = this.#holdOn(resource);
      if (hold) return hold;
      if (this.#isProved) return this.#give(resource);
      if (this.#open.size >= this.#triesLeft) continue;
      // While there is a check, the last try is kept for it.
      if (this.#checks.size === 0 || this.#failures + this.#open.size === 0) return this.#give(resource);
      if (this.#open.size === 0 || hasWaitedLong) this.#runCheck();
    }
  }

  get #isProved(): boolean {
    return this.#failures === 0 && performance.now() < this.#provedAt + PROOF_LASTS_MS;
  }

  /** Once the hour has passed there is one more try, and its failure begins another hour. */
  get #triesLeft(): number {
    return Math.max(MAX_FAILURES - this.#failures, performance.now() < this.#failedAt + HOLD_MS ? 0 : 1);
  }

  #holdOn(resource: string): string | undefined {
    if (this.#triesLeft === 0) return ACCOUNT_HELD;
    return (this.#heldResources.get(resource) ?? 0) > performance.now() ? RESOURCE_HELD : undefined;
  }

  #give(resource: string): Turn {
    const refusalsBefore = this.#refusals;
    const turn: Turn = ({ verdict, blamesResource, check }) => {
      const now = performance.now();
      const wasInDoubt = this.#open.delete(turn);
      const hasProved = verdict === "accepted";
      if (check && hasProved) this.#checks.clear();
      if (check && this.#checks.size < MAX_CHECKS) this.#checks.set(resource, check);
      if (hasProved && refusalsBefore === this.#refusals) {
        [this.#failures, this.#provedAt] = [0, now];
        this.#open.clear();
      } else if (verdict === "refused") {
        // Those that a proof had covered count as one, as their resources are more likely the cause.
        this.#failures = wasInDoubt ? this.#failures + 1 : Math.max(this.#failures, 1);
        [this.#failedAt, this.#provedAt] = [now, -Infinity];
        this.#refusals++;
        if (blamesResource) remember(this.#heldResources, MAX_HELD_RESOURCES, resource, now + RESOURCE_HOLD_MS);
      }
      for (const wake of [...this.#waiting]) wake();
    };
    if (!this.#isProved) this.#open.add(turn);
    return turn;
  }

  #runCheck(): void {
    const [[[resource, check]], turn] = [this.#checks, this.#give("")];
    check().catch(() => undefined).then((verdict) => {
      if (verdict !== "accepted") this.#checks.delete(resource);
      turn({ verdict });
    });
  }

  /** Waits for the next outcome. Gives true if that took so long that it gave up. */
  #change(signal: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const finish = (hasWaitedLong: boolean): void => {
        clearTimeout(timer);
        this.#waiting.delete(wake);
        signal.removeEventListener("abort", wake);
        resolve(hasWaitedLong);
      };
      const wake = (): void => finish(false);
      const timer = setTimeout(() => finish(true), CHECK_AFTER_MS);
      this.#waiting.add(wake);
      signal.addEventListener("abort", wake);
    });
  }
}
