import { once } from "node:events";
import net from "node:net";
import { describe } from "node:test";
import tls from "node:tls";
import { assert, assertEquals } from "../support/assert.ts";
import { ca, server as identity } from "../support/certificates.ts";
import { guarded } from "../support/client.ts";
import { noise } from "../support/peer.ts";
import { echoOrigin, listening, origin } from "../support/sockets.ts";
import { eventually, levelsOff, pick, test } from "../support/test.ts";

/** Plays `use` on a real socket and on ours, and expects the same of both. */
async function alike(t, far, use) {
  const real = net.connect(far.port, "127.0.0.1");
  t.defer(() => real.destroy());
  await once(real, "connect");
  const control = await use(real);
  assertEquals(await use(await (await guarded(t)).socket(far.target)), control);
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

  test("fails a write to a peer that has reset, though nobody reads", async (t) => {
    const far = await origin(t, { serve: (peer) => peer.send("unread") });
    const { socket, tunnels } = await guarded(t);
    const tunnel = await socket(far.target);
    await eventually(() => tunnels()[0].bytesDown === 6);
    (await far.next()).reset();
    await eventually(() => tunnels().length === 0);
    const [[{ code }], written] = await Promise.all([
      once(tunnel, "error"),
      new Promise((done) => tunnel.write("x", done)),
    ]);
    assertEquals([code, written.code], ["ECONNRESET", "ECONNRESET"]);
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
