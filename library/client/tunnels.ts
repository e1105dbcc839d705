// The open tunnels of one client, and of all of them at the process's end.

import process from "node:process";
import { setImmediate } from "node:timers/promises";
import type { Runtime } from "../../adapters/runtime.ts";
import type { Engine } from "../../core/server/engine.ts";
import type { Tunnel } from "./tunnel.ts";

/** A tunnel's record is written when it ends, so an idle one has to end before the process does. */
const everyOpen = new Set<Tunnel>();

async function endAll(): Promise<void> {
  const reads = (): number => [...everyOpen].reduce((sum, { proxyEnd }) => sum + proxyEnd.reads, 0);
  // What was last written to a pair waits in the kernel until the relay has had a turn.
  for (let before = -1; before !== (before = reads());) await setImmediate().then(() => setImmediate());
  for (const tunnel of everyOpen) {
    tunnel.given.giveWay?.();
    tunnel.abandon();
  }
}

export class Tunnels {
  readonly #engine: Engine;
  readonly #runtime: Runtime;
  /** `ended` resolves when the slot is free. `hasHeir` is set once another tunnel waits for that. */
  readonly #open = new Map<Tunnel, { ended: Promise<void>; hasHeir?: true }>();

  constructor(engine: Engine, runtime: Runtime) {
    this.#engine = engine;
    this.#runtime = runtime;
  }

  add(tunnel: Tunnel): void {
    const serve = (): Promise<void> =>
      tunnel.serve(this.#engine, this.#runtime).then(() => {
        this.#open.delete(tunnel);
        everyOpen.delete(tunnel);
        if (everyOpen.size === 0) process.off("beforeExit", endAll);
      });
    if (everyOpen.size === 0) process.on("beforeExit", endAll);
    everyOpen.add(tunnel);
    this.#open.set(tunnel, { ended: this.#makeRoom()?.then(serve) ?? serve() });
  }

  updateCounts(): void {
    for (const { ownDial } of this.#open.keys()) ownDial.count();
  }

  /** At a limit, the oldest connection that is closing or idle gives up its slot. */
  #makeRoom(): Promise<void> | undefined {
    const { maxConnections, maxPerClient } = this.#engine.state.config.settings;
    if (this.#open.size < Math.min(maxConnections, maxPerClient || Infinity)) return undefined;
    const candidates = [...this.#open].filter(([, { hasHeir }]) => !hasHeir);
    const [, leaving] = candidates.find(([{ socket }]) => socket.destroyed) ??
      candidates.find(([{ given }]) => given.giveWay?.()) ?? [];
    if (leaving) leaving.hasHeir = true;
    return leaving?.ended;
  }
}
