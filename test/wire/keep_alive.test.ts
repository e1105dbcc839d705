import { readFileSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { runtime } from "../../adapters/current.ts";
import { acceptTls, connectTls } from "../../adapters/tls/handshake.ts";
import { assertEquals } from "../support/assert.ts";
import { ca, server } from "../support/certificates.ts";
import { Events, eventually, test } from "../support/test.ts";

/** How many sockets to or from `port` the kernel has a keep-alive timer for. */
function probed(port) {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  return readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) => line.trim().split(/\s+/))
    .filter(([, from, to, , , timer]) => timer?.startsWith("02") && [from, to].some((end) => end.endsWith(suffix)))
    .length;
}

describe("TCP keep-alive", () => {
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
