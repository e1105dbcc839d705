import { readFileSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { runtime } from "../../adapters/current.ts";
import { acceptTls, connectTls } from "../../adapters/tls/handshake.ts";
import { assertEquals } from "../support/assert.ts";
import { ca, server } from "../support/certificates.ts";
import { noise, Peer } from "../support/peer.ts";
import { origin } from "../support/sockets.ts";
import { Events, eventually, test } from "../support/test.ts";

/** How many sockets to or from `port` the kernel will probe within a minute. */
function probed(port) {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  return readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) => line.trim().split(/\s+/))
    .filter(([, , , , , timer]) => timer?.startsWith("02:") && parseInt(timer.slice(3), 16) <= 6000)
    .filter(([, from, to]) => from.endsWith(suffix) || to.endsWith(suffix))
    .length;
}

describe("TCP keep-alive", () => {
  test("is switched on though a write is blocked when it is asked for", async (t) => {
    const far = await origin(t);
    const { signal } = new AbortController();
    const socket = await runtime.dial("127.0.0.1", far.port, { localAddress: "127.0.0.1", signal });
    const [near, server] = [new Peer(socket), await far.next()];
    t.defer(() => near.close());
    const sent = near.send(noise(20e6));
    await server.bytes(1);
    socket.keepAlive();
    await Promise.all([sent, server.bytes(20e6 - 1)]);
    await eventually(() => probed(far.port) === 1);
  }, { skip: process.platform !== "linux" });

  for (const overTls of [false, true]) {
    test(`reaches the kernel for accepted and dialled sockets${overTls ? " under TLS" : ""}`, async (t) => {
      const accepted = new Events();
      const { port, close } = await runtime.listen({ address: "127.0.0.1", port: 0 }, accepted.push);
      t.defer(close);
      let ends = [
        await runtime.dial("127.0.0.1", port, { signal: new AbortController().signal }),
        await accepted.next(),
      ];
      if (overTls) {
        ends = await Promise.all([
          connectTls(ends[0], { host: "127.0.0.1", ca: ca.cert }),
          acceptTls(ends[1], server).then(({ socket }) => socket),
        ]);
      }
      t.defer(() => ends.forEach((end) => end.destroy(false)));
      assertEquals(probed(port), 0);
      for (const end of ends) end.keepAlive();
      await eventually(() => probed(port) === 2);
    }, { skip: process.platform !== "linux" });
  }
});
