// A world gives a test its proxies, origins and clients. The same tests run in this one and in `socket_world.ts`.

import { tunnelOpener } from "../../core/connect.ts";
import { createProxy } from "../../core/mod.ts";
import { assertEquals } from "./assert.ts";
import { FakeNetwork, socketPair } from "./memory.ts";
import { connectHead, Peer } from "./peer.ts";
import { Events } from "./test.ts";

export const LOOPBACK_ALLOWED = { allowPort: "*", allowPrivate: ["127.0.0.0/8", "::1"] };

/** What every world's proxy offers, given a way to connect to it. */
export function clientsOf(open) {
  async function send(text, from) {
    const client = await open(from);
    client.send(text);
    return client;
  }
  return {
    open,
    send,
    status: async (text, from) => (await send(text, from)).status(),
    /** Both ends of an established tunnel. */
    async tunnel(origin, ...fields) {
      const client = await send(connectHead(origin.target, ...fields));
      assertEquals(await client.status(), 200);
      return [client, await origin.next()];
    },
  };
}

export function originAt(address, port, peers) {
  const target = `${address.includes(":") ? `[${address}]` : address}:${port}`;
  return { port, target, url: `http://${target}`, peers, next: () => peers.next() };
}

export function memoryWorld(t, socketOptions = {}) {
  const network = new FakeNetwork(socketOptions);
  let nextPort = 20_000;
  const peers = [];
  const peerOf = (socket) => peers[peers.push(new Peer(socket)) - 1];

  return {
    network,
    canReset: true,
    deadPort: () => nextPort++,
    origin({ address = "127.0.0.1", port = nextPort++, serve = undefined } = {}) {
      const accepted = new Events();
      network.listeners.set(`${address} ${port}`, (socket) => {
        accepted.push(peerOf(socket));
        serve?.(accepted.all.at(-1));
      });
      return originAt(address, port, accepted);
    },
    proxy(options = {}, base = LOOPBACK_ALLOWED, make = createProxy) {
      const records = new Events();
      const proxy = make({ ...base, onRecord: records.push, ...options }, network);
      const port = nextPort++;
      network.listeners.set(`127.0.0.1 ${port}`, (socket) => proxy.handle(socket, { address: "127.0.0.1" }));
      t.defer(() => {
        for (const peer of peers) peer.reset();
        proxy.close({ grace: 0 });
      });
      const open = (address = "127.0.0.1") => {
        const [near, far] = socketPair(socketOptions);
        network.sockets.push(near);
        proxy.handle(near, { address });
        return peerOf(far);
      };
      return { ...proxy, ...clientsOf(open), records, port, url: `http://127.0.0.1:${port}` };
    },
    connect: async (target, options) => new Peer((await tunnelOpener(options, network)(target)).detach()),
  };
}
