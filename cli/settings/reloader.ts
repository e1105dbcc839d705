// Reads the settings again: when asked to, and under --auto-reload when one of their files has changed.

import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../core/errors.ts";
import { checkWritable } from "../output/log_file.ts";
import { say } from "../output/streams.ts";
import { filesOf, isReloaded, stampOf } from "./files.ts";
import { describeLists, loadSettings } from "./load.ts";
import { type Gathered, gatherSettings } from "./sources.ts";

/** Files are polled: a watch on one is lost when it is replaced, and network file systems send no events. */
const POLL_MS = 200;
/** A file that is still being written is not read. */
const QUIET_MS = 2000;

type Stamps = Map<string, string>;

export class Reloader {
  readonly #flags: Record<string, unknown>;
  #apply: ((settings: Gathered) => unknown) | undefined;
  #last: Promise<void>;
  #onStarted!: () => void;
  #isDue = false;
  #isAutomatic = false;
  #isWatching = false;
  #hadAllowList = false;
  /** The files as they were before they were last read. */
  #stamps: Stamps = new Map();

  constructor(flags: Record<string, unknown>) {
    this.#flags = flags;
    this.#last = new Promise((resolve) => this.#onStarted = resolve);
  }

  /** Gives the settings to start with. */
  load(): Promise<Gathered> {
    return loadSettings(this.#flags, (gathered) => {
      if (gathered.autoReload || this.#isAutomatic) this.#stamps = stampsOf(pathsIn(gathered));
    });
  }

  /** Reloads wait for this. If `apply` throws, the old settings must have stayed. */
  start(first: Gathered, apply: (settings: Gathered) => unknown): void {
    this.#apply = apply;
    this.#follow(first);
    this.#onStarted();
  }

  request(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    this.#last = this.#last.then(() => {
      this.#isDue = false;
      return this.#reload(() => true);
    });
  }

  async #reload(isWhole: () => boolean): Promise<void> {
    try {
      const settings = await this.load();
      if (!isWhole()) return;
      await settings.blame(() => {
        if (settings.logFile !== undefined) checkWritable(settings.logFile);
        return this.#apply!(settings);
      });
      this.#follow(settings);
      describeLists(settings);
      say("reloaded");
    } catch (error) {
      say(`not reloaded, the old settings stay: ${messageOf(error)}`);
    }
  }

  #follow({ autoReload = false, options }: Gathered): void {
    const hasAllowList = (options.allow ?? options.allowFile) !== undefined;
    if (this.#hadAllowList && !hasAllowList) say("warning: the allow list is gone, so every public host is allowed");
    this.#hadAllowList = hasAllowList;
    this.#isAutomatic = autoReload;
    if (autoReload && !this.#isWatching) this.#watch();
  }

  async #watch(): Promise<void> {
    this.#isWatching = true;
    let [seen, changedAt] = [this.#stamps, 0];
    for (; this.#isAutomatic; await sleep(POLL_MS)) {
      const now = stampsOf(this.#stamps.keys());
      if (!areSame(now, seen)) [seen, changedAt] = [now, performance.now()];
      if (areSame(now, this.#stamps) || performance.now() - changedAt < QUIET_MS) continue;
      // A changed config may name a file that is not yet watched.
      const named = await gatherSettings(this.#flags).then(pathsIn, () => []);
      if (named.some((path) => !now.has(path) && isFresh(path))) continue;
      this.#stamps = now;
      await (this.#last = this.#last.then(() => this.#reload(() => this.#stayed(now))));
    }
    this.#isWatching = false;
  }

  /** Whether no file has changed while it was read. If one has, it counts as unread. */
  #stayed(quiet: Stamps): boolean {
    const stayed = [quiet, this.#stamps].every((stamps) => areSame(stamps, stampsOf(stamps.keys())));
    if (!stayed) this.#stamps = new Map([...this.#stamps.keys()].map((path) => [path, "unread"]));
    return stayed;
  }
}

function pathsIn(settings: Gathered): string[] {
  return filesOf(settings).filter(isReloaded).map(({ path }) => path);
}

function stampsOf(paths: Iterable<string>): Stamps {
  return new Map([...paths].map((path) => [path, stampOf(path)]));
}

function areSame(some: Stamps, others: Stamps): boolean {
  return [...some].every(([path, stamp]) => others.get(path) === stamp);
}

function isFresh(path: string): boolean {
  try {
    return Math.abs(Date.now() - statSync(path).ctimeMs) < QUIET_MS;
  } catch {
    return false;
  }
}
