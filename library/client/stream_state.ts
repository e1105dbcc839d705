// undici fails a response's body only if node:stream says that it is readable. Deno's cannot tell, so there a body that
// was cut off or aborted would never settle.

import { isReadable } from "node:stream";
import type { Dispatcher } from "undici/index.js";

type Dispatch = Pick<Dispatcher, "dispatch">;

export const HIDES_STREAM_STATE: boolean = !isReadable(new ReadableStream() as never);

/** For one fetch. `mend` marks its body as readable, and throws if it failed before it could be marked. */
export function watching(inner: Dispatch): { dispatcher: Dispatch; mend(body: object): void } {
  let failure: Error | undefined;
  let latest: object;
  return {
    dispatcher: {
      dispatch(options, handler) {
        const { onError } = latest = handler;
        failure = undefined;
        function noteError(this: unknown, error: Error): void {
          // The response that a redirect left behind does not count.
          if (latest === handler) failure = error;
          onError?.call(this, error);
        }
        handler.onError = noteError;
        return inner.dispatch(options, handler);
      },
    },
    mend(body) {
      if (failure) throw new TypeError("terminated", { cause: failure });
      Object.defineProperty(body, Symbol.for("nodejs.stream.readable"), { value: true });
    },
  };
}
