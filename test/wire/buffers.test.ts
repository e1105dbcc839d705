import { Buffer } from "node:buffer";
import { once } from "node:events";
import { describe } from "node:test";
import { unwrap } from "../../adapters/bun/socket.ts";
import { runtime } from "../../adapters/current.ts";
import { startDial } from "../../adapters/net/dial.ts";
import { NodeSocket } from "../../adapters/net/socket.ts";
import { networkOf } from "../../adapters/network.ts";
import { listenWithNet } from "../../adapters/node/listen.ts";
import { BufferPool, MAX_LARGE_BUFFERS, pool } from "../../adapters/streams/buffers.ts";
import { createProxy } from "../../core/mod.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { connectHead, digest, noise, Peer } from "../support/peer.ts";
import { isBun, isDeno, socketWorld } from "../support/socket_world.ts";
import { dial, echoOrigin, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { clientsOf, LOOPBACK_ALLOWED } from "../support/world.ts";

describe("buffer reuse", () => {
  test("never changes a chunk that a sink has kept", async (t) => {
    const proxy = createProxy(LOOPBACK_ALLOWED, networkOf(runtime));
    await Promise.all([1, 2, 3, 4].map(async (seed) => {
      const { target } = await origin(t, { serve: (server) => server.send(noise(8e6, seed)).then(() => server.end()) });
      const kept = [];
      let input;
      await proxy.handle({
        readable: new ReadableStream({
          start: (controller) => (input = controller).enqueue(Buffer.from(connectHead(target))),
        }),
        writable: new WritableStream({ write: (chunk) => void kept.push(chunk), close: () => input.close() }),
      });
      assertEquals(digest(Buffer.concat(kept.slice(1))), digest(noise(8e6, seed)));
      assert(kept.every((chunk) => chunk.buffer.byteLength === chunk.length), "a chunk shows memory beyond itself");
    }));
  });

  test("lends large buffers to busy tunnels within its bound, and gets every one back", async (t) => {
    const world = socketWorld(t);
    const [proxy, far] = [await world.proxy(), await world.origin()];
    const tunnels = [];
    for (let i = 0; i < MAX_LARGE_BUFFERS + 8; i++) tunnels.push(await proxy.tunnel(far));
    const block = noise(12_000_001);
    for (const [, server] of tunnels) server.send(block);
    const take = pool.take.bind(pool);
    let loans = 0;
    pool.take = () => (loans++, take());
    t.defer(() => delete pool.take);
    await Promise.all(tunnels.map(async ([client], index) => {
      if (index % 3 === 0) return client.reset();
      assert(block.equals(await client.bytes(block.length)));
      assert(pool.counts.lent + pool.counts.free <= MAX_LARGE_BUFFERS);
    }));
    // Two thirds are still open, and idle. A last small message ends a burst that happened to fill its buffer.
    for (const [client, server] of tunnels.filter((_, index) => index % 3)) {
      await client.expect(await server.send(".") && ".");
    }
    // Bun reads into memory of its own.
    assert(loans > 0 || isBun);
    await eventually(() => pool.counts.lent === 0);
  });

  test("lends no large buffer to a slow tunnel", async (t) => {
    const world = socketWorld(t);
    const [client, server] = await (await world.proxy({ maxBandwidth: "200kB" })).tunnel(await world.origin());
    server.send(noise(8e6));
    for (let i = 0; i < 15; i++) assertEquals([(await client.bytes(10_000)).length, pool.counts.lent], [10_000, 0]);
  });

  test("shrinks the pool when it is idle", async () => {
    const own = new BufferPool(10, MAX_LARGE_BUFFERS);
    const taken = Array.from({ length: MAX_LARGE_BUFFERS }, () => own.take());
    assertEquals(own.take(), undefined);
    taken.forEach((buffer) => own.give(buffer));
    assertEquals(own.counts, { lent: 0, free: MAX_LARGE_BUFFERS });
    await eventually(() => own.counts.free === 0);
  });

  for (const publicApiOnly of isDeno || isBun ? [] : [false, true]) {
    test(`uploads through Node's ${publicApiOnly ? "public" : "private"} route for accepted sockets`, async (t) => {
      const proxy = createProxy(LOOPBACK_ALLOWED, networkOf(runtime));
      const listener = await listenWithNet({ address: "127.0.0.1", port: 0, publicApiOnly }, proxy.handle);
      t.defer(listener.close);
      assertEquals(listener.usesOwnBuffers, !publicApiOnly);
      const [client] = await clientsOf(() => dial(t, listener.port)).tunnel(await echoOrigin(t));
      client.send(noise(20e6)).then(() => client.end());
      assertEquals([digest(await client.bytes(Infinity)), client.ending], [digest(noise(20e6)), "fin"]);
    });
  }

  for (const isRecognised of isBun ? [true, false] : []) {
    test(`carries bytes on Bun when node:net's socket ${isRecognised ? "can" : "cannot"} be unwrapped`, async (t) => {
      const wrapper = startDial("127.0.0.1", (await echoOrigin(t)).port, {});
      await once(wrapper, "connect");
      if (!isRecognised) Object.defineProperty(wrapper._handle, "reload", { value: undefined });
      const peer = new Peer(unwrap(wrapper));
      assertEquals(peer.duplex instanceof NodeSocket, !isRecognised);
      peer.send(noise(20e6)).then(() => peer.end());
      assertEquals([digest(await peer.bytes(Infinity)), peer.ending], [digest(noise(20e6)), "fin"]);
    });
  }
});
