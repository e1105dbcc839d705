// Logins and outages over time, on a fake clock and in memory.

import { Buffer } from "node:buffer";
import { describe } from "node:test";
import { challengesIn } from "../../core/http/challenge.ts";
import { digestCredentials } from "../../core/outbound/login/digest.ts";
import { md4 } from "../../core/outbound/login/md4.ts";
import { authenticate, parseChallenge } from "../../core/outbound/login/ntlm_messages.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { fakeClock } from "../support/clock.ts";
import { BASIC, companyProxy, DIGEST } from "../support/company_proxy.ts";
import { never } from "../support/memory.ts";
import { partsOf, SPEC_CHALLENGE } from "../support/ntlm.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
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

describe("Digest", () => {
  test("gives the responses of RFC 7616 §3.9.1 and RFC 2617 §3.5", () => {
    const answer = (offer, secret, clientNonce) => {
      const [challenge] = challengesIn([["Proxy-Authenticate", offer]], "proxy-authenticate");
      return digestCredentials({ challenge, uses: 1 }, { name: "Mufasa", secret }, {
        method: "GET",
        uri: "/dir/index.html",
        clientNonce,
      });
    };
    const [nonce, opaque] = [
      "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
      "FQhe/qaU925kfnzjCev0ciny7QMkPqMAFRtzCUYo5tdS",
    ];
    const clientNonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
    for (
      const [algorithm, response] of [
        ["MD5", "8ca523f5e9506fed4657c9700eebdbec"],
        ["SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"],
      ]
    ) {
      const offer =
        `Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm=${algorithm}, nonce="${nonce}", opaque="${opaque}"`;
      assertEquals(
        answer(offer, "Circle of Life", clientNonce),
        `Digest username="Mufasa", realm="http-auth@example.org", uri="/dir/index.html", algorithm=${algorithm}, ` +
          `nonce="${nonce}", nc=00000001, cnonce="${clientNonce}", qop=auth, response="${response}", opaque="${opaque}"`,
      );
    }
    const older = 'Digest realm="testrealm@host.com", qop="auth,auth-int", nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093"';
    assertMatch(answer(older, "Circle Of Life", "0a4f113b"), /response="6629fae49393a05397450978507c4ef1"/);
  });
});

describe("the challenge loop", () => {
  test("without a spool, sends large content on if no challenge comes, and never cut short if one comes late", async (t) => {
    const [clock, world] = [fakeClock(t), memoryWorld(t)];
    world.network.openSpool = undefined;
    for (
      const [site, readsFirst, size, status] of [["open", false, 5e6, 200], ["a", true, 2e6, 200], [
        "a",
        true,
        5e6,
        502,
      ]]
    ) {
      const company = await companyProxy(world, { manner: { readsFirst } });
      const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "ntlm" });
      const client = await proxy.send(`POST http://${site}.test/ HTTP/1.1\r\nContent-Length: ${size}\r\n\r\n`);
      client.send(noise(size));
      await clock.advance(1000);
      assertEquals([await client.status(), company.carried], [
        status,
        status === 200 ? [`POST ${digest(noise(size))}`] : [],
      ]);
      if (status === 502) assertMatch((await proxy.records.next()).reason, /not held to send again .*no openSpool/);
    }
  });
});

describe("an account", () => {
  const get = (proxy, url) => proxy.status(`GET ${url} HTTP/1.1\r\n\r\n`);

  for (const [upstreamAuth, offers] of [["ntlm", "NTLM"], ["basic", BASIC], ["digest", DIGEST]]) {
    test(`with ${upstreamAuth}, holds up only the port or path that is forbidden`, async (t) => {
      const [clock, world] = [fakeClock(t), memoryWorld(t)];
      const company = await companyProxy(world, { offers });
      const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth });
      for (const site of ["blocked1", "blocked2", "blocked3"]) assertEquals(await ask(proxy, `${site}.test`), 502);
      assertEquals(await get(proxy, "http://shop.test/"), 200);
      for (const path of ["forbidden1", "forbidden2", "forbidden3", "forbidden3"]) {
        assertEquals(await clock.advance(2000).then(() => get(proxy, `http://shop.test/${path}`)), 502);
      }
      assertEquals([await get(proxy, "http://shop.test/cart"), await ask(proxy, "shop.test")], [200, 200]);
      assertEquals(company.carried.map((line) => line.split(" ")[0]), ["GET", "GET"]);
    });
  }

  test("is checked while a slow site keeps its login open, so that others need not wait", async (t) => {
    const [clock, world] = [fakeClock(t), memoryWorld(t)];
    const company = await companyProxy(world, {
      offers: BASIC,
      manner: { beforeAnswer: (uri) => uri.includes("slow") && never() },
    });
    const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "basic" });
    assertEquals(await ask(proxy, "a.test"), 200);
    proxy.send(connectHead("slow.test:443"));
    const waiting = clock.settle().then(() => ask(proxy, "b.test"));
    await clock.advance(0).then(() => clock.advance(500));
    assertEquals(await waiting, 200);
  });
});

describe("upstreams over time", () => {
  test("stops at two failed logins when the password expires, and tries once more after an hour", async (t) => {
    const [clock, world] = [fakeClock(t), memoryWorld(t)];
    const company = await companyProxy(world);
    const proxy = world.proxy({ upstream: company.as("ann:right"), upstreamAuth: "ntlm" });
    const burst = async () =>
      new Set(await Promise.all(Array.from({ length: 30 }, (_, i) => ask(proxy, `s${i}.test`))));
    assertEquals(await burst(), new Set([200]));
    company.password = "new";
    for (const [wait, failedLogins] of [[1001, 2], [3_599_000, 2], [2000, 3], [3_599_000, 3]]) {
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
});
