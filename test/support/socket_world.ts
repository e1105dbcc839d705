import process from "node:process";
import { runtime as own } from "../../adapters/current.ts";
import { connectOn } from "../../library/connect.ts";
import { serveOn } from "../../library/serve.ts";
import { dnsServer } from "./dns_server.ts";
import { Peer } from "./peer.ts";
import { dial, origin } from "./sockets.ts";
import { Events } from "./test.ts";
import { clientsOf, LOOPBACK_ALLOWED } from "./world.ts";

export const isDeno = "Deno" in globalThis;
export const isBun = "Bun" in globalThis;
const isOldNode = !isDeno && !isBun && parseInt(process.versions.node) < 24;

function withoutDirect(socket) {
  const { readable, writable, releasesChunks } = socket;
  const methods = ["destroy", "reuseChunks", "keepAlive"].map((name) => [name, socket[name].bind(socket)]);
  return { readable, writable, releasesChunks, ...Object.fromEntries(methods) };
}

const STREAMS_ONLY = {
  ...own,
  listen: (options, onSocket) => own.listen(options, (socket, peer) => onSocket(withoutDirect(socket), peer)),
  dial: (...args) => own.dial(...args).then(withoutDirect),
};

/** Real loopback sockets, with the running runtime's adapter. With `streamsOnly`, the core sees only their web streams. */
export function socketWorld(t, { streamsOnly = false, start = serveOn } = {}) {
  const runtime = streamsOnly ? STREAMS_ONLY : own;
  let dnsStarted;
  return {
    // Node before 24 may read one as a clean end.
    canReset: !isOldNode,
    /** The port of a client socket: taken, so that no other test can listen on it, yet refusing. */
    deadPort: async () => (await dial(t, (await origin(t)).port, { from: "127.0.0.1" })).socket.localPort,
    origin: (options) => origin(t, options),
    async proxy(options = {}, base = LOOPBACK_ALLOWED) {
      const records = new Events();
      // Whatever goes wrong, no lookup leaves the machine.
      const dns = (await (dnsStarted ??= dnsServer(t))).address;
      const proxy = await start(runtime, { listen: 0, dns, ...base, onRecord: records.push, ...options });
      t.defer(() => proxy.close({ grace: 0 }));
      return { ...proxy, ...clientsOf((from) => dial(t, proxy.port, { from })), records };
    },
    async connect(target, options) {
      const peer = new Peer(await connectOn(runtime, target, options));
      t.defer(() => void peer.end());
      return peer;
    },
  };
}
