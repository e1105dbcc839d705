// Reads the settings again: when asked to, and under --auto-reload when one of their files has changed.

import { statSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { RULE_FILES } from "../../adapters/files.ts";
import { messageOf } from "../../core/errors.ts";
import type { RuleList } from "../../core/policy/rule_list.ts";
import { checkWritable } from "../output/log_file.ts";
import { say } from "../output/streams.ts";
import { filesOf, isReloaded, listsOf, stampOf } from "./files.ts";
import { describeLists, loadSettings } from "./load.ts";
import { type Gathered, gatherSettings } from "./sources.ts";

/** Files are polled: a watch on one is lost when it is replaced, and network file systems send no events. */
const POLL_MS = 200;
/** A file that is still being written is not read. */
const QUIET_MS = 2000;

const UNREAD = "unread";

type Stamps = Map<string, string>;
type Lists = Map<string, RuleList>;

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
  /** The rule files that are in force. */
  #lists: Lists = new Map();

  constructor(flags: Record<string, unknown>) {
    this.#flags = flags;
    this.#last = new Promise((resolve) => this.#onStarted = resolve);
  }

  /** Gives the settings to start with. */
  load(kept?: Lists): Promise<Gathered> {
    const beforeReading = (gathered: Gathered): void => {
      if (!gathered.autoReload && !this.#isAutomatic) return;
      this.#stamps = new Map(pathsIn(gathered).map((path) => [path, kept?.has(path) ? UNREAD : stampOf(path)]));
    };
    const asking = this.#flags.check ? "not needed" : this.#apply ? "as before" : "ask";
    return loadSettings(this.#flags, { beforeReading, kept, asking });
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

  async #reload(isWhole: () => boolean, kept?: Lists): Promise<void> {
    try {
      const settings = await this.load(kept);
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

  #follow(settings: Gathered): void {
    const { autoReload = false, options } = settings;
    this.#lists = new Map(RULE_FILES.flatMap((name) => listsOf(settings, name)).map((list) => [list.file!, list]));
    const hasAllowList = (options.allow ?? options.allowFile) !== undefined;
    if (this.#hadAllowList && !hasAllowList) say("warning: the allow list is gone, so every public host is allowed");
    this.#hadAllowList = hasAllowList;
    this.#isAutomatic = autoReload;
    if (autoReload && !this.#isWatching) this.#watch();
  }

  async #watch(): Promise<void> {
    this.#isWatching = true;
    let seen = this.#stamps;
    const changedAt = new Map<string, number>();
    for (; this.#isAutomatic; await sleep(POLL_MS)) {
      const now = stampsOf(this.#stamps.keys());
      for (const [path, stamp] of now) if (stamp !== seen.get(path)) changedAt.set(path, performance.now());
      seen = now;
      const changed = [...now.keys()].filter((path) => now.get(path) !== this.#stamps.get(path));
      const busy = changed.filter((path) => performance.now() - (changedAt.get(path) ?? -Infinity) < QUIET_MS);
      // A list that is still being written stays as it was, and holds up no other file.
      if (busy.length === changed.length || !busy.every((path) => this.#lists.has(path))) continue;
      // A changed config may name a file that is not yet watched.
      const named = await gatherSettings(this.#flags).then(pathsIn, () => []);
      if (named.some((path) => !now.has(path) && isFresh(path))) continue;
      const kept = new Map(busy.map((path) => [path, this.#lists.get(path)!]));
      this.#stamps = new Map([...now].map(([path, stamp]) => [path, kept.has(path) ? UNREAD : stamp]));
      const quiet = this.#stamps;
      await (this.#last = this.#last.then(() => this.#reload(() => this.#stayed(quiet), kept)));
    }
    this.#isWatching = false;
  }

  /** Whether no file has changed while it was read. If one has, they all count as unread. */
  #stayed(quiet: Stamps): boolean {
    const stayed = [...quiet, ...this.#stamps].every(([path, stamp]) => stamp === UNREAD || stamp === stampOf(path));
    if (!stayed) this.#stamps = new Map([...this.#stamps.keys()].map((path) => [path, UNREAD]));
    return stayed;
  }
}

function pathsIn(settings: Gathered): string[] {
  return filesOf(settings).filter(isReloaded).map(({ path }) => path);
}

function stampsOf(paths: Iterable<string>): Stamps {
  return new Map([...paths].map((path) => [path, stampOf(path)]));
}

function isFresh(path: string): boolean {
  try {
    return Math.abs(Date.now() - statSync(path).ctimeMs) < QUIET_MS;
  } catch {
    return false;
  }
}
