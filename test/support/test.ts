import { it } from "node:test";

/** A test whose `defer`red clean-ups run however it ends. The timeout is the only kind that all runtimes honour. */
export function test(name, body, { timeout = 30_000, skip = false } = {}) {
  it(name, { timeout, skip }, async () => {
    const cleanUps = [];
    try {
      await body({ defer: (cleanUp) => void cleanUps.unshift(cleanUp) });
    } finally {
      for (const cleanUp of cleanUps) await cleanUp();
    }
  });
}

/** Things that happen, to be awaited in order. */
export class Events {
  all = [];
  #taken = 0;
  #waiting = [];

  push = (event) => {
    this.all.push(event);
    for (const wake of this.#waiting.splice(0)) wake();
  };

  async next() {
    const index = this.#taken++;
    await this.until(() => index < this.all.length);
    return this.all[index];
  }

  async until(condition) {
    while (!condition(this.all)) await new Promise((wake) => this.#waiting.push(wake));
  }

  async find(matches) {
    await this.until((all) => all.some(matches));
    return this.all.find(matches);
  }
}

/** For what sends no event, such as another process's descriptor count. The test's timeout bounds it. */
export async function eventually(condition) {
  for (let tries = 0; tries < 1000; tries++) {
    if (await condition()) return;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  throw new Error(`never came true: ${condition}`);
}

export function pick(object, ...keys) {
  return Object.fromEntries(keys.map((key) => [key, object[key]]));
}

/** Waits until `count` has stopped growing. */
export function levelsOff(count) {
  let [quiet, before] = [0, -1];
  return eventually(() => (quiet = before === (before = count()) ? quiet + 1 : 0) === 10);
}
