// Logins and outages over time, on a fake clock and in memory.

import { Buffer } from "node:buffer";
import { describe } from "node:test";
import { md4 } from "../../core/route/login/md4.ts";
import { authenticate, parseChallenge } from "../../core/route/login/ntlm.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { fakeClock } from "../support/clock.ts";
import { never } from "../support/memory.ts";
import { companyProxy, partsOf, SPEC_CHALLENGE } from "../support/ntlm.ts";
import { connectHead } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

const hex = (bytes) => Buffer.from(bytes).toString("hex");
const ask = (proxy, host) => proxy.status(connectHead(`${host}:443`));

describe("NTLMv2", () => {
  test("has the MD4 of RFC 1320", () => {
    assertEquals(["", "abc", "1234567890".repeat(8)].map((text) => hex(md4(Buffer.from(text)))), [
      "31d6cfe0d16ae931b73c59d7e0c089c0",
      "a448017aaf21d8525fc10ae87aa6729d",
      "e33b4ddc9c38f2199c3e7b164fcc0536",
    ]);
  });

  test("gives the responses of MS-NLMP §4.2.4", () => {
    const credentials = { username: "Domain\\User", password: "Password" };
    const occasion = { nonce: Buffer.alloc(8, 0xaa), time: Date.UTC(1601, 0) };
    const { lm, nt, domain, user } = partsOf(authenticate(parseChallenge(SPEC_CHALLENGE), credentials, occasion));
    assertEquals([hex(lm), hex(nt.subarray(0, 16)), domain, user], [
      "86c35097ac9cec102554764a57cccc19aaaaaaaaaaaaaaaa",
      "68cd0ab851e51c96aabc927bebef6a1c",
      "Domain",
      "User",
    ]);
  });
});

describe("upstreams over time", () => {
  test("stops at two failed logins when the password expires, and tries once more after ten minutes", async (t) => {
    const [clock, world] = [fakeClock(t), memoryWorld(t)];
    const company = await companyProxy(world);
    const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "ntlm" });
    const burst = async () =>
      new Set(await Promise.all(Array.from({ length: 30 }, (_, i) => ask(proxy, `s${i}.test`))));
    assertEquals(await burst(), new Set([200]));
    company.password = "new";
    for (const [wait, failedLogins] of [[1001, 2], [599_000, 2], [2000, 3]]) {
      await clock.advance(wait);
      assertEquals([await burst(), company.failedLogins], [new Set([502]), failedLogins]);
    }
  });

  test("lets no request wait for a silent upstream twice, and goes back to it", async (t) => {
    const [clock, world] = [fakeClock(t), memoryWorld(t)];
    const [office, site] = [await companyProxy(world), world.origin({ address: "1.1.1.1", port: 443 })];
    world.network.names.set("open.test", ["1.1.1.1"]);
    for (const [upstream, meanwhile] of [[[office.url, "direct://"], 200], [office.url, 504]]) {
      world.network.delays.set(`127.0.0.1 ${office.port}`, never);
      const proxy = world.proxy({ upstream });
      const first = ask(proxy, "open.test");
      await clock.advance(10_000);
      assertEquals(await first, meanwhile);
      // The clock stands still, so a request that waited would never end.
      for (const wait of [0, 45_000]) {
        assertEquals(await clock.advance(wait).then(() => ask(proxy, "open.test")), meanwhile);
      }
      world.network.delays.clear();
      await clock.advance(12_000);
      assertEquals([await ask(proxy, "open.test"), proxy.tunnels().at(-1).upstream], [200, office.url]);
    }
    assertEquals(site.peers.all.length, 3);
  });

  test("sends the network's token for Negotiate, and its reason if it has none", async (t) => {
    const world = memoryWorld(t);
    const company = await companyProxy(world, { offers: "Negotiate" });
    world.network.negotiate = (service) =>
      service === "HTTP/p.test" ? Promise.resolve(btoa("ticket:right")) : Promise.reject(new Error("run kinit"));
    const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "negotiate" });
    assertEquals(await ask(proxy, "a.test"), 502);
    assertMatch((await proxy.records.next()).reason, /it offers Negotiate; run kinit$/);
    proxy.update({ upstreamSpn: "HTTP@p.test" });
    assertEquals(await ask(proxy, "a.test"), 200);
  });
});
