import { messageOf, ProxyError } from "../errors.ts";
import { option, type Phrase, phrase } from "../phrase.ts";
import { printable, shorten } from "../text.ts";
import type { Context } from "./proxy_state.ts";

/** Runs the embedder's code. If it throws or hangs, this request fails and nothing else. */
export function runHook<T>(
  { watchdog, config }: Context,
  { name, secret }: { name: string; secret?: string },
  call: () => Promise<T>,
): Promise<T> {
  const failed = (detail: Phrase, cause?: unknown): ProxyError =>
    new ProxyError("proxy_internal_error", `the proxy's ${name} hook failed`, { cause, detail });
  const result = call().catch((error) => {
    if (error instanceof ProxyError && error.code === "connection_limit_reached") throw error;
    const message = secret ? messageOf(error).replaceAll(secret, "***") : messageOf(error);
    throw failed(printable(shorten(message, 300)), error);
  });
  return watchdog.wait(
    result,
    config.settings.connectTimeout,
    () => failed(phrase`it outlasted ${option("connectTimeout")}`),
  );
}
