import { runtime } from "../../../../adapters/current.ts";
import { finishDial, startDial } from "../../../../adapters/net/dial.ts";
import { NodeSocket } from "../../../../adapters/net/socket.ts";
import { listenWithNet } from "../../../../adapters/node/listen.ts";
import type { Runtime } from "../../../../adapters/runtime.ts";
import type { Channel } from "../../../../core/io/channel.ts";
import { relayAlone } from "../../../../core/io/relay.ts";

/** Deno's own sockets cannot be reset, and a reset is all that tells a program inside of a refusal. */
export const sockets: Runtime = runtime.name !== "Deno" ? runtime : {
  ...runtime,
  listen: (options, onSocket) => listenWithNet({ ...options, publicApiOnly: true }, onSocket),
  dial: (address, port, { signal }) => finishDial(startDial(address, port, {}), signal, NodeSocket.over),
};

/** The timeouts are those of the proxy, or of the server behind a published port. */
export function join(near: Channel, far: Channel): Promise<void> {
  return relayAlone(near, far, { idleTimeout: 0, halfCloseTimeout: 0 });
}
