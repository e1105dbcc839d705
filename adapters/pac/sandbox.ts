// Runs PAC scripts in QuickJS, which the optional `quickjs-wasi` package brings.

import { readFileSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { clearTimeout, setTimeout } from "node:timers";
import { pathToFileURL } from "node:url";
import { Worker } from "node:worker_threads";
import { badOption, ignore, messageOf } from "../../core/errors.ts";
import type { Network, PacScript, PacSurroundings } from "../../core/network.ts";
import { requirerOf } from "../optional.ts";
import { isPermitted } from "../permissions.ts";
import { defineHelpers, type Facts } from "./helpers.ts";
import { type Result, type Run, serveRuns, type Setup } from "./thread.ts";

const LIMITS: Setup["limits"] = {
  memoryBytes: 64 * 2 ** 20,
  runMs: 1000,
  // Deno cannot end a thread that is in WebAssembly. Node can, and would abort here if it had no descriptor left.
  interruptMs: "Deno" in globalThis ? 4000 : undefined,
  answerLength: 4096,
};
/** QuickJS cannot interrupt one of its own functions, so a thread that is silent for this long is given up. */
const SILENCE_MS = 5000;
/** Bun can neither interrupt nor end such a thread, which takes a core until it answers. */
const MAX_STUCK_THREADS = 2;
const MAX_LOOKUPS = 16;
/** Listing the interfaces is slow on some systems. */
const INTERFACES_CACHED_MS = 2000;

let stuckThreads = 0;
let quickJs: Pick<Setup, "module" | "wasm"> | undefined;
let interfaces: { addresses: string[]; listedAt: number } | undefined;

export function findQuickJs(): Pick<Setup, "module" | "wasm"> {
  if (!isPermitted({ name: "read" }) || !isPermitted({ name: "sys", kind: "networkInterfaces" })) {
    throw badOption("pac", "Deno needs --allow-read and --allow-sys for this");
  }
  try {
    const { resolve } = requirerOf("quickjs-wasi");
    return quickJs ??= {
      module: pathToFileURL(resolve("quickjs-wasi")).href,
      wasm: new Uint8Array(readFileSync(resolve("quickjs-wasi/quickjs.wasm"))),
    };
  } catch (cause) {
    throw badOption(
      "pac",
      "this needs the quickjs-wasi package; install it beside Underpass, as with: " +
        `npm install quickjs-wasi (${messageOf(cause).split("\n")[0]})`,
      cause,
    );
  }
}

export const loadPac: NonNullable<Network["loadPac"]> = async (script, surroundings) => {
  const sandbox = new Sandbox({ ...findQuickJs(), helpers: standalone(defineHelpers), script, limits: LIMITS });
  await sandbox.complete(undefined, surroundings).catch((error) => {
    sandbox.close();
    throw error;
  });
  return sandbox;
};

class Sandbox implements PacScript {
  readonly #setup: Setup;
  #thread: Worker | undefined;
  /** The thread does one run at a time. */
  #last: Promise<unknown> = Promise.resolve();
  #calls = 0;
  #isClosed = false;

  constructor(setup: Setup) {
    this.#setup = setup;
  }

  findProxy(url: string, host: string, surroundings: PacSurroundings): Promise<string> {
    return this.complete([url, host], surroundings);
  }

  /** Runs the script until it has every address that it asks for. */
  async complete(call: Run["call"], { lookUp, localAddress, signal }: PacSurroundings): Promise<string> {
    const facts: Facts = { names: [], ownAddresses: ownAddresses(localAddress) };
    this.#calls++;
    try {
      while (true) {
        const running = this.#last.then(() => (signal.throwIfAborted(), this.#run({ facts, call })));
        this.#last = running.catch(ignore);
        const { answer, error, wanted } = await running;
        if (answer !== undefined) return answer;
        if (wanted === undefined) throw new Error(error);
        if (facts.names.length === MAX_LOOKUPS) throw new Error(`it looks up more than ${MAX_LOOKUPS} names`);
        signal.throwIfAborted();
        facts.names.push([wanted, await lookUp(wanted, signal)]);
      }
    } finally {
      if (--this.#calls === 0 && this.#isClosed) this.#endThread();
    }
  }

  close(): void {
    this.#isClosed = true;
    if (this.#calls === 0) this.#endThread();
  }

  #run(run: Run): Promise<Result> {
    if (!this.#thread && stuckThreads >= MAX_STUCK_THREADS) {
      throw new Error(`${stuckThreads} of its runs still hang, and this runtime cannot stop them; mend it and restart`);
    }
    this.#thread?.postMessage(run);
    const thread = this.#thread ??= this.#startThread(run);
    return new Promise((resolve, reject) => {
      const finish = (result: Result | Error): void => {
        clearTimeout(timer);
        thread.off("message", finish).off("error", finish).unref();
        if (!(result instanceof Error)) return resolve(result);
        this.#endThread();
        reject(result);
      };
      const timer = setTimeout(() => {
        this.#thread = undefined;
        endStuck(thread);
        finish(new Error(`it ran for more than ${SILENCE_MS} ms`));
      }, SILENCE_MS);
      thread.on("message", finish).on("error", finish);
    });
  }

  /** Deno drops a message that comes before the thread listens, so the first run goes with the start. */
  #startThread(first: Run): Worker {
    const source = `(${standalone(serveRuns)})((specifier) => import(specifier))`;
    return new Worker(source, { eval: true, workerData: { ...this.#setup, first }, execArgv: [] }).on("error", ignore);
  }

  #endThread(): void {
    this.#thread?.terminate();
    this.#thread = undefined;
  }
}

function endStuck(thread: Worker): void {
  if (!("Bun" in globalThis)) return void thread.terminate();
  stuckThreads++;
  new Promise((resolve) => thread.on("message", resolve).on("exit", resolve)).then(() => {
    stuckThreads--;
    thread.terminate();
  });
}

/** A function's source, as an expression. Some compilers wrap each inner function in a call of their own `__name`. */
function standalone(code: (...args: never[]) => unknown): string {
  return `((__name) => ${code})((inner) => inner)`;
}

function ownAddresses(preferred: string | undefined): string[] {
  if (!interfaces || performance.now() > interfaces.listedAt + INTERFACES_CACHED_MS) {
    const all = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
    const useful = all.filter(({ internal, address }) => !internal && !/^(?:fe80:|169\.254\.)/.test(address));
    interfaces = { addresses: useful.map(({ address }) => address), listedAt: performance.now() };
  }
  return interfaces.addresses.toSorted((a, b) => Number(b === preferred) - Number(a === preferred));
}
