import { once } from "node:events";
import net from "node:net";
import { describe } from "node:test";
import tls from "node:tls";
import { assert, assertEquals } from "../support/assert.ts";
import { ca, server as identity } from "../support/certificates.ts";
import { guarded } from "../support/client.ts";
import { noise } from "../support/peer.ts";
import { echoOrigin, listening, origin } from "../support/sockets.ts";
import { levelsOff, pick, test } from "../support/test.ts";

/** Plays `use` on the runtime's socket and on ours, both direct and relayed, and expects the same of all. */
async function alike(t, far, use) {
  const real = net.connect(far.port, "127.0.0.1");
  t.defer(() => real.destroy());
  await once(real, "connect");
  const control = await use(real);
  for (const way of [{}, { maxBandwidth: "100MB" }]) {
    const socket = await (await guarded(t, way)).socket(far.target);
    assert(socket instanceof net.Socket);
    assertEquals([way, await use(socket)], [way, control]);
  }
  return control;
}

const closing = (socket) => new Promise((resolve) => socket.on("close", resolve));

describe("the client's socket", () => {
  test("has a real one's members, with the same values", async (t) => {
    await alike(t, await echoOrigin(t), async (socket) => {
      const state = () =>
        pick(socket, "connecting", "pending", "readyState", "bytesRead", "bytesWritten", "allowHalfOpen");
      const seen = [pick(socket, "remoteAddress", "remotePort", "remoteFamily", "localAddress", "localFamily")];
      socket.write("hello");
      await once(socket, "data");
      seen.push(state());
      const hadError = await closing(socket.end());
      return [seen, hadError, state()];
    });
  });

  test("sends what was written just before destroy()", async (t) => {
    const far = await origin(t);
    const sent = await alike(t, far, async (socket) => {
      for (const word of ["one ", "two ", "three"]) socket.write(word);
      socket.destroy();
      return await (await far.next()).text();
    });
    assertEquals(sent, "one two three");
  });

  test("closes when its peer has, though nobody reads, and then fails a write", async (t) => {
    const far = await origin(t, { serve: (peer) => peer.end() });
    await alike(t, far, async (socket) => {
      await closing(socket.on("error", () => {}));
      return (await new Promise((resolve) => socket.write("late", resolve))).code;
    });
  });

  test("fails when its peer has reset, and says so in the record", async (t) => {
    const far = await origin(t);
    const use = async (socket) => {
      (await far.next()).reset();
      return (await once(socket.resume(), "error"))[0].code;
    };
    assertEquals(await alike(t, far, use), "ECONNRESET");
    const { socket, records } = await guarded(t);
    await use(await socket(far.target));
    assertEquals((await records.next()).error, "connection_terminated");
  });

  test("holds a server back under TLS, and keeps a whole reply past the half-close timeout", async (t) => {
    const sizes = [30e6, 40_000];
    const port = await listening(
      t,
      tls.createServer(identity, (socket) => socket.on("error", () => {}).end(noise(sizes[0]))),
    );
    const { socket, tunnels } = await guarded(t, { halfCloseTimeout: "100ms" });
    for (; sizes.length > 0; sizes.shift()) {
      const secured = tls.connect({
        socket: await socket(`origin.test:${port}`),
        servername: "origin.test",
        ca: ca.cert,
      });
      await once(secured, "secureConnect");
      await levelsOff(() => tunnels()[0]?.bytesDown ?? 0);
      assert(!(tunnels()[0]?.bytesDown > 10e6), "too much was taken for a reader that is not there");
      let length = 0;
      await once(secured.on("data", (chunk) => length += chunk.length), "close");
      assertEquals(length, sizes[0]);
    }
  });

  test("closes only after TLS over it has said why it failed", async (t) => {
    const port = await listening(t, tls.createServer(identity));
    await alike(t, { port, target: `127.0.0.1:${port}` }, async (socket) => {
      const events = [];
      const secured = tls.connect({ socket, servername: "origin.test" }).on("error", ({ code }) => events.push(code));
      await closing(socket);
      return [[...events], secured.authorized];
    });
  });
});
