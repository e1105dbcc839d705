// The PAC script that is in force, and the work of keeping it fresh.

import { fullReason, ignore, isOwnShortage, messageOf, noAnswer, ProxyError } from "../../errors.ts";
import { unrefTimer, Watchdog } from "../../io/watchdog.ts";
import type { PacScript, PacSurroundings } from "../../network.ts";
import { parseHost, type Target } from "../../policy/target.ts";
import { printable, shorten } from "../../text.ts";
import type { ReachOptions } from "../reach.ts";
import { urlFor } from "./answer.ts";
import { type Download, download, MAX_SCRIPT_BYTES } from "./download.ts";

/** For the download and the script's first run together. */
const LOAD_TIMEOUT_MS = 10_000;
const REFRESH_MS = 600_000;
const RETRY_MS = 5000;

/** A URL, or a file's content. `name` is what messages call it. */
export type PacSource = { readonly name: string } & ({ readonly url: URL } | { readonly text: string });

type Way = Omit<ReachOptions, "signal">;

export class Pac {
  #script: PacScript | undefined;
  #loaded: Download | undefined;
  #way!: Way;
  #lookUp!: PacSurroundings["lookUp"];
  /** Of the work for the present source. */
  #watchdog: Watchdog | undefined;
  /** Why the last attempt to load a script failed. */
  problem: string | undefined;
  /** Resolves when the first attempt for the present source has ended, however it ended. */
  tried: Promise<void> = Promise.resolve();
  /** Told of each new problem, and without one when a script has loaded after a problem. */
  onChange: (name: string, problem?: string) => void = ignore;

  get isLoaded(): boolean {
    return this.#script !== undefined;
  }

  /** Loads `source`, and a URL again and again. Until that works, the last good script stays. */
  follow(source: PacSource | undefined, way: Way, { lookUp = lookUpWith(way.resolver) } = {}): void {
    this.#watchdog?.cancel(undefined);
    [this.#way, this.#lookUp] = [way, lookUp];
    if (!source) return this.close();
    // Requests wait for the first attempt, so only that keeps the process alive.
    const first = this.#watchdog = new Watchdog();
    this.tried = this.#load(source, first).then(() => {
      if (!first.isCancelled && "url" in source) this.#keepFresh(source);
      first.stop();
    });
  }

  /** The script's answer, as it gives it. */
  ask({ target, path }: { target: Target; path?: string }, signal: AbortSignal): Promise<string> {
    return this.#script!.findProxy(urlFor(target, path), target.host, this.#surroundings(this.#loaded!, signal));
  }

  close(): void {
    this.#watchdog?.cancel(undefined);
    this.#script?.close();
    this.#script = this.#loaded = this.problem = undefined;
  }

  async #keepFresh(source: PacSource): Promise<void> {
    const watchdog = this.#watchdog = new Watchdog({ onArmed: unrefTimer });
    while (!watchdog.isCancelled) {
      await new Promise((wake) => watchdog.guard(wake, this.problem ? RETRY_MS : REFRESH_MS, noAnswer));
      await this.#load(source, watchdog);
    }
  }

  async #load(source: PacSource, watchdog: Watchdog): Promise<void> {
    const way = this.#way;
    let problem: string | undefined;
    try {
      const { loaded, script } = await watchdog.run(async (signal) => {
        const loaded = "url" in source ? await download(source.url, { ...way, signal }) : source;
        if (loaded.text.length > MAX_SCRIPT_BYTES) throw new Error("it is larger than 4 MiB");
        // Even the same text is run again, as a script may look a name up while it loads.
        return { loaded, script: await way.network.loadPac!(loaded.text, this.#surroundings(loaded, signal)) };
      }, { ms: LOAD_TIMEOUT_MS, onTimeout: tooSlow, discard: ({ script }) => script.close() });
      if (watchdog.isCancelled) return script.close();
      this.#script?.close();
      [this.#script, this.#loaded] = [script, loaded];
    } catch (error) {
      if (watchdog.isCancelled) return;
      problem = causeOf(error);
    }
    if (problem !== this.problem) this.onChange(source.name, problem);
    this.problem = problem;
  }

  #surroundings({ localAddress }: Download, signal: AbortSignal): PacSurroundings {
    return { lookUp: this.#lookUp, localAddress: this.#way.localAddress?.text ?? localAddress, signal };
  }
}

function lookUpWith(resolver: Way["resolver"]): PacSurroundings["lookUp"] {
  return async (name, signal) => {
    const host = parseHost(name);
    if (!host) return [];
    try {
      const { addresses, late } = await resolver.addressesOf(host, signal);
      return [...addresses, ...await late ?? []].map(({ text }) => text);
    } catch (error) {
      // A script may take "no such name" to mean that we have left the office, so a fault of ours must not say that.
      if (isOwnShortage(error)) throw error;
      return [];
    }
  };
}

/** A script's own errors are a stranger's text. */
export function causeOf(error: unknown): string {
  return printable(shorten(error instanceof ProxyError ? fullReason(error) : messageOf(error), 300));
}

function tooSlow(): ProxyError {
  return new ProxyError("connection_timeout", `it took more than ${LOAD_TIMEOUT_MS / 1000} s to load`);
}
