import { LinkedSet, type Place } from "../linked_set.ts";

/** The time between two rounds. A deadline that is nearer than this needs a timer of its own. */
export const ROUND_MS = 4000;

export interface Sleeper {
  /** When it next has something to do, by `performance.now()`. */
  readonly wakesAt: number;
  wake(): void;
}

/** Minds far deadlines with one timer. Most connections end, or get a new deadline, long before theirs is near. */
export class SharedTimer {
  readonly #sleepers = new LinkedSet<Sleeper>();
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `sleeper` is woken in the last round before its time, and must leave then. */
  add(sleeper: Sleeper): Place<Sleeper> {
    this.#timer ??= setTimeout(() => this.#round(), ROUND_MS);
    return this.#sleepers.add(sleeper);
  }

  remove(place: Place<Sleeper>): void {
    this.#sleepers.remove(place);
    if (this.#sleepers.size > 0) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #round(): void {
    this.#timer = setTimeout(() => this.#round(), ROUND_MS);
    const nextRound = performance.now() + ROUND_MS;
    for (const sleeper of [...this.#sleepers]) if (sleeper.wakesAt <= nextRound) sleeper.wake();
  }
}
