import { setImmediate } from "node:timers";

/** Shared, so that a timer left by one test can never be mistaken for another's. */
let nextId = 1;

/** Replaces the timers and the clock that the core sees, until `restore`. */
export class FakeClock {
  now = 1_000_000;
  timers = new Map();
  #real = { setTimeout, clearTimeout };
  /** Only on Bun is it the object's own. */
  #realNow = Object.getOwnPropertyDescriptor(performance, "now");

  constructor() {
    globalThis.setTimeout = (run, ms = 0) => {
      this.timers.set(nextId, { run, due: this.now + ms });
      return nextId++;
    };
    globalThis.clearTimeout = (id) => this.timers.delete(id);
    Object.defineProperty(performance, "now", { value: () => this.now, configurable: true });
  }

  restore() {
    Object.assign(globalThis, this.#real);
    if (this.#realNow) Object.defineProperty(performance, "now", this.#realNow);
    else delete performance.now;
  }

  /** Lets all run that needs no time to pass. */
  settle() {
    return new Promise(setImmediate);
  }

  async advance(ms) {
    const end = this.now + ms;
    while (true) {
      await this.settle();
      let first;
      for (const entry of this.timers) if (!first || entry[1].due < first[1].due) first = entry;
      if (!first || first[1].due > end) break;
      this.timers.delete(first[0]);
      this.now = Math.max(this.now, first[1].due);
      first[1].run();
    }
    this.now = end;
  }

  sleep(ms) {
    return new Promise((resolve) => this.timers.get(setTimeout(resolve, ms)).isSleep = true);
  }
}

export function fakeClock(t) {
  const clock = new FakeClock();
  t.defer(() => clock.restore());
  return clock;
}
