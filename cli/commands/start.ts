import type { Runtime } from "../../adapters/runtime.ts";
import type { ServeOptions } from "../../core/options/types.ts";
import { startProxy } from "../../library/serve.ts";
import { reportRouting } from "../output/routing.ts";
import { onSignal } from "../system/signals.ts";

/** Starts the proxy of a command, which unlike a library's may print and hear signals. */
export async function startOwnProxy(runtime: Runtime, options: ServeOptions): ReturnType<typeof startProxy> {
  const started = await startProxy(runtime, options);
  const { state } = started.engine;
  reportRouting(state);
  onSignal("SIGHUP", () => state.logins.clear());
  // The log has its own wait, and says what it could not write.
  state.savingMs = 0;
  return started;
}
