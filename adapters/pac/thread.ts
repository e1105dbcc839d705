// The thread that holds one PAC script in QuickJS. A slow script holds up no tunnel there.

import type { Facts } from "./helpers.ts";

/** What is used of `quickjs-wasi`. Importing its own types would make it a dependency on JSR. */
interface Engine {
  QuickJS: { create(options: object): Promise<Machine> };
  JSException: new () => Error & { dispose(): void };
}

interface Machine {
  evalCode(code: string, name?: string): { consume<T>(use: (value: object) => T): T; dispose(): void };
  dispose(): void;
}

export interface Setup {
  /** The URL of QuickJS's module, and its WebAssembly. */
  module: string;
  wasm: Uint8Array<ArrayBuffer>;
  /** The source text of `defineHelpers`. */
  helpers: string;
  script: string;
  /** With `interruptMs`, V8 stops a run that QuickJS cannot, as in its own search of a long string. */
  limits: { memoryBytes: number; runMs: number; interruptMs?: number; answerLength: number };
}

/** Without `call`, the script is only loaded. */
export interface Run {
  facts: Facts;
  call?: [url: string, host: string];
}

export interface Result {
  answer?: string;
  error?: string;
  /** A name that has to be looked up first. */
  wanted?: string;
}

/**
 * This runs from its source text, so it may use nothing from outside itself. The script gets no function of the host.
 */
export async function serveRuns(load: (specifier: string) => Promise<Record<string, unknown>>): Promise<void> {
  const { parentPort, workerData } = await load("node:worker_threads") as typeof import("node:worker_threads");
  const { module, wasm, helpers, script, limits, first }: Setup & { first: Run } = workerData;
  const engine = await load(module) as unknown as Engine;
  const compiled = await WebAssembly.compile(wasm);
  const FIND = `typeof FindProxyForURLEx === "function" ? FindProxyForURLEx :
    typeof FindProxyForURL === "function" && FindProxyForURL`;
  const perform = limits.interruptMs ? await interruptingAfter(limits.interruptMs) : (task: () => string) => task();
  let vm: Machine | undefined;
  let loadedFor: string | undefined;
  let deadline = 0;

  async function interruptingAfter(timeout: number): Promise<(task: () => string) => string> {
    const { createContext, Script } = await load("node:vm") as typeof import("node:vm");
    const [call, context] = [new Script("task()"), createContext()];
    return (task) => call.runInContext(Object.assign(context, { task }), { timeout });
  }

  function evaluate(code: string): string {
    return vm!.evalCode(code).consume((handle) => handle.toString());
  }

  /** A script may note this machine's address as it loads, so it is loaded again when that changes. */
  async function loadScript(facts: Facts): Promise<Result | undefined> {
    vm?.dispose();
    [loadedFor, deadline] = [undefined, Infinity];
    vm = await engine.QuickJS.create({
      wasm: compiled,
      memoryLimit: limits.memoryBytes,
      maxStackSize: 256 * 1024,
      interruptHandler: () => Date.now() > deadline,
    });
    evaluate(`const underpass = (${helpers})();`);
    const result = attempt(facts, () => {
      vm!.evalCode(script, "script").dispose();
      return evaluate(`typeof (${FIND})`);
    });
    if (result.answer !== "function") return result.answer ? { error: "it has no function FindProxyForURL" } : result;
    loadedFor = facts.ownAddresses.join();
  }

  function attempt(facts: Facts, task: () => string): Result {
    let result: Result;
    deadline = Date.now() + limits.runMs;
    evaluate(`underpass.begin(${JSON.stringify(facts)})`);
    try {
      const answer = perform(task);
      result = answer.length > limits.answerLength ? { error: "its answer is too long" } : { answer };
    } catch (error) {
      if (!(error instanceof engine.JSException) || Date.now() > deadline) throw error;
      result = { error: `${error.name}: ${error.message}`.slice(0, 500) };
      error.dispose();
    }
    const wanted = evaluate("underpass.wanted()").slice(0, 300);
    return wanted ? { wanted } : result;
  }

  async function run({ facts, call }: Run): Promise<Result> {
    const failure = loadedFor !== facts.ownAddresses.join() && await loadScript(facts);
    if (failure || !call) return failure || { answer: "" };
    return attempt(facts, () => evaluate(`underpass.checked((${FIND})(...${JSON.stringify(call)}))`));
  }

  async function serve(message: Run): Promise<void> {
    parentPort!.postMessage(
      await run(message).catch((error): Result => {
        // Its state is unknown now, so the next run starts afresh.
        vm = loadedFor = undefined;
        return {
          error: Date.now() > deadline
            ? `it ran for more than ${limits.runMs} ms`
            : String(error.message).slice(0, 500),
        };
      }),
    );
  }

  parentPort!.on("message", serve);
  await serve(first);
}
