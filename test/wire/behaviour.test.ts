import { behaviourIn } from "../behaviour/all.ts";
import { socketWorld } from "../support/socket_world.ts";

behaviourIn("over sockets", socketWorld, ["socks5", "h2"]);
behaviourIn("over the streams of sockets", (t) => socketWorld(t, { streamsOnly: true }), []);
