import { behaviourIn } from "../behaviour/all.ts";
import { byAttach, byBunHandlers, byDenoConn, byNetSocket } from "../support/embedded.ts";
import { isBun, isDeno, socketWorld } from "../support/socket_world.ts";

const world = (start) => (t) => socketWorld(t, { start });

behaviourIn("by handle, with a net.Socket", world(byNetSocket), []);
if (isDeno) behaviourIn("by handle, with a Deno.Conn", world(byDenoConn), []);
if (isBun) behaviourIn("by socketHandlers", world(byBunHandlers), []);

const OF_CONNECT = ["handshake", "logins", "relay", "chaining", "reloads"];
/** In these, something comes that is no whole CONNECT, which node:http answers by itself. */
const NOT_OURS = [
  "accepts bare LF",
  "answers 408",
  "answers 431",
  "counts silent sockets",
  "detects two proxies",
  "lets no byte through",
  "refuses a TLS hello",
  "refuses malformed targets",
  "takes the client's address from a listed balancer",
];
behaviourIn(
  "by attach",
  world(byAttach),
  [],
  (suite, name) => OF_CONNECT.includes(suite) && !NOT_OURS.some((start) => name.startsWith(start)),
);
