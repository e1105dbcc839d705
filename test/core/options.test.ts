import { describe } from "node:test";
import { createProxy } from "../../core/mod.ts";
import { duration, size } from "../../core/options/values.ts";
import { assertEquals, assertMatch, assertNotMatch, assertThrows } from "../support/assert.ts";
import { server } from "../support/certificates.ts";
import { FakeNetwork } from "../support/memory.ts";
import { connectHead } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

describe("options", () => {
  test("throws at once for a bad option, naming it and no password", () => {
    for (
      const [options, expected] of [
        [{ alow: [] }, /^`alow`: no such option; did you mean `allow`/],
        [{ allow: null }, /^`allow`: /],
        [{ allowPort: "http" }, /^`allowPort`: "http"/],
        [{ idleTimeout: "10" }, /^`idleTimeout`: "10" is not a duration/],
        [{ idleTimeout: "30d" }, /24d at most/],
        [{ maxConnections: 0 }, /^`maxConnections`/],
        [{ maxBandwidth: "10Mb" }, /^`maxBandwidth`/],
        [{ decide: true }, /^`decide`/],
        [{ user: "hunter2" }, /^`user`: .*NAME:PASSWORD/],
        [{ user: ["a:hunter2", "a:b"] }, /two passwords/],
        [{ upstream: "ftp://u:hunter2@a.test" }, /^`upstream`/],
        [{ upstream: "http://u:hunter2" }, /^`upstream`/],
        [{ allow: "https://u:hunter2@a.test/x" }, /^`allow`/],
        [{ users: { ann: { password: "x", deny: "a b" } } }, /^`users.ann.deny`: "a b"/],
        [{ users: { ann: { allow: "a.test" } } }, /^`users.ann`: .*no way to log in/],
        [{ users: new Map() }, /^`users`/],
        [{ upstream: "https://a.test" }, /connectTls/],
        [{ tlsCert: server.cert, tlsKey: server.key }, /acceptTls/],
        [{ tlsClientCa: server.cert, user: "a:hunter2" }, /would never be checked/],
      ]
    ) {
      assertThrows(() => createProxy(options, new FakeNetwork()), (error) => {
        assertEquals([error.name, error.code], ["ProxyError", "proxy_configuration_error"]);
        assertMatch(error.message, expected);
        assertNotMatch(error.message, /hunter2/);
        return true;
      });
    }
  });

  test("reads durations and sizes", () => {
    assertEquals(["500ms", "10s", "1.5m", "2h", "0", 250].map(duration), [500, 10_000, 90_000, 7_200_000, 0, 250]);
    assertEquals(["500", "2k", "10MB", "1MiB", "1GB/s", 7].map(size), [500, 2000, 1e7, 2 ** 20, 1e9, 7]);
  });

  test("changes nothing when an update is bad", async (t) => {
    const world = memoryWorld(t);
    const proxy = world.proxy({ allow: [] });
    assertThrows(() => proxy.update({ allow: "*", deny: "a b" }), /`deny`/);
    proxy.update({});
    assertEquals(await proxy.status(connectHead(world.origin().target)), 403);
  });
});
