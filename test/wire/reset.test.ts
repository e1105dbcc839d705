import { describe } from "node:test";
import { runtime } from "../../adapters/current.ts";
import { binding } from "../../adapters/net/binding.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { digest, noise } from "../support/peer.ts";
import { isDeno, socketWorld } from "../support/socket_world.ts";
import { origin } from "../support/sockets.ts";
import { levelsOff, test } from "../support/test.ts";

async function ends(t) {
  const far = await origin(t);
  return [await runtime.dial("127.0.0.1", far.port, { signal: new AbortController().signal }), await far.next()];
}

describe("a reset", () => {
  test("reaches a stalled reader, whatever the size of the write that is blocked", async (t) => {
    await Promise.all([512, 1024, 4096, 65_536].map(async (size) => {
      const [socket, reader] = await ends(t);
      const piece = noise(size);
      let written = 0;
      (async () => {
        for (;; written++) await socket.direct.write(piece);
      })().catch(() => {});
      await levelsOff(() => written);
      socket.destroy(true);
      // Reading now would make room for the blocked write, and the reset would no longer find it blocked.
      await levelsOff(() => written);
      await reader.bytes(Infinity);
      if (socketWorld(t).canReset) assertEquals([size, reader.ending], [size, "reset"]);
    }));
  });

  test("closes its native handle, as Deno frees none that is only reset", async (t) => {
    const { prototype } = binding().TCP;
    const { reset, close } = prototype;
    t.defer(() => Object.assign(prototype, { reset, close }));
    const [wasReset, wasClosed] = [[], new Set()];
    prototype.reset = function () {
      wasReset.push(this);
      return reset.call(this);
    };
    prototype.close = function (...args) {
      wasClosed.add(this);
      return close.apply(this, args);
    };
    for (const size of [1, 100_000]) {
      const [socket, reader] = await ends(t);
      await socket.direct.write(noise(size));
      socket.destroy(true);
      await reader.bytes(Infinity);
    }
    assert(wasReset.length >= 2);
    assertEquals(wasReset.filter((handle) => !wasClosed.has(handle)).length, 0);
  }, { skip: !isDeno });

  test("does not destroy a stream that has already been ended", async (t) => {
    const [socket, reader] = await ends(t);
    await socket.direct.write(noise(500_000));
    await socket.direct.end();
    socket.destroy(true);
    assertEquals([digest(await reader.bytes(Infinity)), reader.ending], [digest(noise(500_000)), "fin"]);
  });
});
