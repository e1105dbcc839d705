import { behaviourIn } from "../behaviour/all.ts";
import { memoryWorld } from "../support/world.ts";

behaviourIn("over bare streams", (t) => memoryWorld(t, { bare: true }), []);
behaviourIn("over streams that reuse their chunks", (t) => memoryWorld(t, { reuse: true }), ["socks5"]);
