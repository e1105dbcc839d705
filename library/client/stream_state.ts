// undici fails a response's body only if node:stream says that it is readable. Deno's cannot tell, so there a body that
// was cut off or aborted would never settle.

import { isReadable } from "node:stream";
import type { Dispatcher } from "undici/index.js";
import type { BodyCheck } from "./response.ts";

type Dispatch = Pick<Dispatcher, "dispatch">;

export const HIDES_STREAM_STATE: boolean = !isReadable(new ReadableStream() as never);

/** For one fetch: what goes through `dispatcher` fails the body that is given `check`. */
export function watching(inner: Dispatch, signal?: AbortSignal): { dispatcher: Dispatch; check: BodyCheck } {
  let failure: Error | undefined;
  let failBody: ((error: unknown) => void) | undefined;
  let latest: object;
  const tell = (): void =>
    failBody?.(signal?.aborted ? signal.reason : new TypeError("terminated", { cause: failure }));
  return {
    dispatcher: {
      dispatch(options, handler) {
        const { onError } = latest = handler;
        failure = undefined;
        handler.onError = (error) => {
          onError?.call(handler, error);
          // The response that a redirect left behind does not count.
          if (latest !== handler) return;
          failure ??= error;
          tell();
        };
        return inner.dispatch(options, handler);
      },
    },
    check: {
      start(fail) {
        failBody = fail;
        if (failure) tell();
      },
      afterRead: () => signal?.throwIfAborted(),
    },
  };
}
