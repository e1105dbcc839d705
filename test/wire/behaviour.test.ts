import { versionLackedFor } from "../../adapters/versions.ts";
import { behaviourIn } from "../behaviour/all.ts";
import { socketWorld } from "../support/socket_world.ts";

behaviourIn("over sockets", socketWorld, versionLackedFor("HTTP/2") ? ["socks5"] : ["socks5", "h2"]);
behaviourIn("over the streams of sockets", (t) => socketWorld(t, { streamsOnly: true }), []);
